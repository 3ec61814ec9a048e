"""wrk scripts for a site's traffic, in which no two requests have the same head."""

PAGES = 10_000

_SCRIPT = r"""
local browsers = {
  function(version) return
    "User-Agent: Mozilla/5.0 (Windows NT 10.0; Win64; x64) AppleWebKit/537.36 (KHTML, like Gecko) "
    .. "Chrome/" .. version .. ".0.0.0 Safari/537.36\r\n"
    .. 'sec-ch-ua: "Google Chrome";v="' .. version .. '", "Not.A/Brand";v="8"\r\n'
    .. 'sec-ch-ua-platform: "Windows"\r\nsec-ch-ua-mobile: ?0\r\n'
    .. "Accept-Encoding: gzip, deflate, br, zstd\r\n"
  end,
  function(version) return
    "User-Agent: Mozilla/5.0 (X11; Linux x86_64; rv:" .. version .. ".0) Gecko/20100101 Firefox/"
    .. version .. ".0\r\nAccept-Encoding: gzip, deflate, br, zstd\r\nPriority: u=2\r\nDNT: 1\r\n"
  end,
  function(version) return
    "user-agent: Mozilla/5.0 (iPhone; CPU iPhone OS 17_" .. version % 7 .. " like Mac OS X) "
    .. "AppleWebKit/605.1.15 Mobile/15E148 Safari/604.1\r\naccept-encoding: gzip, deflate, br\r\n"
  end,
}
local wishes = {
  "Accept: text/html,application/xhtml+xml,*/*;q=0.8\r\nSec-Fetch-Dest: document",
  "Accept: image/webp,image/png,image/*;q=0.8\r\nSec-Fetch-Dest: image",
  "Accept: */*\r\nSec-Fetch-Dest: script",
}
local languages = {"en-GB,en;q=0.9", "es-MX,es;q=0.8,en;q=0.5", "ja", "pt-BR,pt;q=0.9"}
local function any(choices) return choices[math.random(#choices)] end
local function number() return math.random(1e8, 1e9) end

local function head()
  local cookies = "_ga=GA1.2." .. number() .. "; _ga_K3Q9=GS2.1.s" .. number()
  if math.random() < 0.4 then cookies = cookies .. "; _gcl_au=1.1." .. number() end
  return " HTTP/1.1\r\nHost: www.site.test\r\nConnection: " .. connection .. "\r\n"
    .. any(browsers)(math.random(118, 142)) .. any(wishes)
    .. "\r\nSec-Fetch-Site: same-origin\r\nReferer: https://www.site.test/1/" .. math.random(pages)
    .. "\r\nAccept-Language: " .. any(languages) .. "\r\nCookie: " .. cookies .. "\r\n\r\n"
end

local heads, targets, sent, fresh = {}, {}, 0, 0
init = function(arguments)
  math.randomseed(arguments[1])
  fresh = arguments[1] * 1e8
  for place = 1, 40000 do
    local draw, page = math.random(), math.ceil(pages ^ math.random())  -- Popularity is as 1/rank.
    local campaign = math.random() < 0.05 and "?utm_source=mail&gclid=" .. number() or ""
    heads[place] = head()
    targets[place] = draw >= misses and (draw < misses + passes and "/private/" or "/1/") .. page
      .. campaign
  end
end
request = function()
  sent = sent + 1
  local place = sent % #heads + 1
  return "GET " .. (targets[place] or "/4/" .. fresh + sent) .. heads[place]
end
"""


def script(passes=0.0, misses=0.0, connection="keep-alive"):
    """These are shares of the requests. The rest ask for the pages `/1/1` to `/1/10000`."""
    settings = f'{PAGES}, {passes}, {misses}, "{connection}"'
    return f"local pages, passes, misses, connection = {settings}\n{_SCRIPT}"
