-- Sends each credential of a file in turn, and ends by printing one line of JSON.
-- Arguments: the file, the scheme or `Cookie`, and a form to POST if there is one. With `DPoP`, a line is a token and a proof.
--
-- wrk itself parses every reply and counts those with a status of 400 or more. A `response` hook would
-- copy each header into Lua, at a cost that leaves one core of load unable to keep a fast server busy.

local requests, sent = {}, 0

function init(args)
  local file, scheme, form = args[1], args[2], args[3]
  for line in io.lines(file) do
    local credential, proof = line, nil
    if scheme == "DPoP" then credential, proof = line:match("(%S+) (%S+)") end
    local headers = {
      Authorization = scheme ~= "Cookie" and scheme .. " " .. credential or nil,
      DPoP = proof,
      Cookie = scheme == "Cookie" and credential or nil,
      ["Content-Type"] = form and "application/x-www-form-urlencoded",
    }
    table.insert(requests, wrk.format(form and "POST", nil, headers, form))
  end
end

function request()
  sent = sent % #requests + 1
  return requests[sent]
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"requests": %d, "micros": %d, "p50": %d, "p99": %d, "max": %d, "refused": %d, "lost": %d}',
    summary.requests, summary.duration, latency:percentile(50), latency:percentile(99), latency.max,
    errors.status, errors.connect + errors.read + errors.write + errors.timeout))
end
