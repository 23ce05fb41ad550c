-- KEYS: the time at which a debt is paid off. ARGV: what to add to it, and the most that may be owed. In microseconds.
local time = redis.call('TIME')
local now = time[1] * 1e6 + time[2]
local owed = math.max((tonumber(redis.call('GET', KEYS[1])) or 0) - now, 0) + ARGV[1]
if owed > tonumber(ARGV[2]) then return owed - ARGV[2] end
if owed > 0 then
  redis.call('SET', KEYS[1], string.format('%.0f', now + owed), 'PX', string.format('%.0f', math.ceil(owed / 1000)))
else
  redis.call('DEL', KEYS[1])
end
return 0
