"""Why a request was not simply a hit. Each is a `detail` in `Cache-Status` and a metric label."""

from enum import StrEnum


class Reason(StrEnum):
    ROUTE = "route"
    BYPASS_COOKIE = "bypass-cookie"
    METHOD = "method"
    REQUEST_BODY = "request-body"
    UPGRADE = "upgrade"
    HEAD = "head"
    REQUEST_NO_STORE = "request-no-store"
    AUTHORIZATION = "authorization"
    COOKIE = "cookie"
    STATUS = "status"
    NO_STORE = "no-store"
    PRIVATE = "private"
    SET_COOKIE = "set-cookie"
    VARY_STAR = "vary-star"
    NO_FRESHNESS = "no-freshness"
    TOO_LARGE = "too-large"
    UNSLICEABLE = "unsliceable"
    BUFFERS_FULL = "buffers-full"
    STORE_UNAVAILABLE = "store-unavailable"
    STORE_FULL = "store-full"
    PURGED = "purged"
    OVERTAKEN = "overtaken"
    DECLINED = "declined"
