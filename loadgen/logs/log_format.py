"""`--log-format`: an nginx `log_format` or an Apache `LogFormat`, as a pattern for lines."""

import re

from loadgen.logs.layouts import DIRECTIVES, PARTS, SHAPES
from loadgen.logs.named import DETAILED
from loadgen.logs.names import ranked_roles
from policies.errors import InputError

_VARIABLE = re.compile(r"\$(?:\{(\w+)\}|(\w+))")
_DIRECTIVE = re.compile(r"%(?:[<>]|!?[\d,]+)*(?:\{([^}]*)\})?[<>]?(\^?[A-Za-z]{1,2}?|%)")
_NGINX_LINE = re.compile(r"\s*log_format\s+\S+\s+(?:escape=\w+\s+)?(.*)", re.DOTALL)
_QUOTED = re.compile(r"""'((?:[^'\\]|\\.)*)'|"((?:[^"\\]|\\.)*)"|#[^\n]*""", re.DOTALL)
_APACHE_LINE = re.compile(r'\s*(?:LogFormat|CustomLog\s+\S+)\s+"(.*)"[^"]*', re.DOTALL | re.I)
_FREE_TIME = "apache_time"


def compile_format(text: str) -> re.Pattern[str]:
    """Takes the format alone, or its whole line of configuration. Raises InputError."""
    if directive := _NGINX_LINE.fullmatch(text):
        text = "".join(one or other for one, other in _QUOTED.findall(directive[1]))
    elif whole := _QUOTED.fullmatch(text.strip()):
        text = whole[1] or whole[2] or ""
    elif directive := _APACHE_LINE.fullmatch(text):
        text = directive[1]
    text = text.replace('\\"', '"').replace("\\t", "\t").strip("\n")
    if not _VARIABLE.search(text):
        if "%>s" in text:  # The final status counts, and not that before a redirect.
            text = re.sub(r"(?<!\{)%<?s", "%X", text)
        text = _DIRECTIVE.sub(_as_variable, text)
    pieces = _VARIABLE.split(text)
    names = [one or other for one, other in zip(pieces[1::3], pieces[2::3], strict=True)]
    literals = pieces[::3]
    roles = dict(reversed(ranked_roles(names)))
    if _FREE_TIME in names:
        roles.setdefault("time", _FREE_TIME)
    if not roles.keys() & {"request", "target"}:
        raise InputError(
            "--log-format must have the request's target: $request, $request_uri or $uri for "
            "nginx, and %r or %U for Apache"
        )
    role_of = {name: role for role, name in roles.items()}
    pattern = f"(?P<{DETAILED}>)" * any("_" in role for role in roles) + re.escape(literals[0])
    for place, name in enumerate(names, 1):
        shape = _shape(name, literals[place], is_last=place == len(names))
        role = role_of.pop(name, None)
        pattern += (f"(?P<{role}>{shape})" if role else f"(?:{shape})") + re.escape(literals[place])
    return re.compile(pattern + r"(?=\s|$)")


def _as_variable(directive: re.Match[str]) -> str:
    argument, letter = directive.groups()
    field = re.sub(r"\W", "_", (argument or "").lower())
    if letter == "%":
        return "%"
    if letter == "t":
        if argument and "%" in argument and not re.search("%[HIRTXcrsz]", argument):
            return "${date}"
        is_fraction = field.endswith("_frac") or field == "_z"
        return "${other}" if is_fraction else f"${{{_FREE_TIME}}}" if argument else "[$time_local]"
    name = {"i": f"http_{field}", "o": f"sent_http_{field}"}.get(letter)
    return f"${{{name or DIRECTIVES.get(letter, 'other')}}}"


def _shape(name: str, following: str, is_last: bool) -> str:
    """What a variable matches: as a rule, everything up to the text that follows it."""
    if following.startswith('"'):
        return PARTS["text"]
    if name == "date":
        return r"\S+"
    if name == _FREE_TIME:
        return r"\S+(?: \d\d:[\d:.]+)?(?: [-+]\d{4})?" if following[:1] in " " else r".*?"
    if name in SHAPES and not (is_last and not following and name == "http_user_agent"):
        return SHAPES[name]
    if not following:  # Another variable follows at once, as in $host$uri$is_args$args.
        return ".*" if is_last else r"[^\s?]*" if "uri" in name else r"[^\s/?]*"
    if following[0] == " ":  # A list, such as that of the upstreams, has spaces within it.
        return r"(?:[,;] | : |\S)*+"
    return f"[^{re.escape(following[0])}]*+"
