-- Sends each token of a file in turn, and ends by printing one line of JSON.
--
-- wrk itself parses every reply and counts those with a status of 400 or more. A `response` hook would
-- copy each header into Lua, at a cost that leaves one core of load unable to keep a fast server busy.

local requests, sent = {}, 0

function init(args)
  for token in io.lines(args[1]) do
    table.insert(requests, wrk.format(nil, nil, { Authorization = "Bearer " .. token }))
  end
end

function request()
  sent = sent % #requests + 1
  return requests[sent]
end

function done(summary, latency)
  local errors = summary.errors
  print(string.format(
    '{"requests": %d, "micros": %d, "p50": %d, "p99": %d, "refused": %d, "lost": %d}',
    summary.requests, summary.duration, latency:percentile(50), latency:percentile(99),
    errors.status, errors.connect + errors.read + errors.write + errors.timeout))
end
