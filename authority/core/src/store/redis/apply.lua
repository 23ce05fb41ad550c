-- Applies a step whole, or not at all. ARGV: the prefix of sessions' keys, and the step as JSON.
local sessions, step = ARGV[1], cjson.decode(ARGV[2])

for _, expected in ipairs(step.versions) do
  if redis.call('HGET', sessions .. expected[1], 'version') ~= expected[2] then return 'conflict' end
end
for _, group in ipairs(step.groups) do
  local known = {}
  for _, id in ipairs(group[2]) do known[id] = true end
  for _, id in ipairs(redis.call('ZRANGE', group[1], 0, -1)) do
    if not known[id] and redis.call('EXISTS', sessions .. id) == 1 then return 'conflict' end
  end
end

local outcome = 'done'
for _, write in ipairs(step.writes) do
  local key = sessions .. write.id
  if write.action == 'delete' then
    redis.call('DEL', key)
    for _, group in ipairs(write.groups) do redis.call('ZREM', group, write.id) end
  elseif write.action == 'keep' and redis.call('EXISTS', key) == 0 then
    outcome = 'gone'
  else
    if write.action == 'put' then redis.call('HSET', key, 'version', write.version, 'body', write.body) end
    redis.call('PEXPIRE', key, write.life)
    for _, group in ipairs(write.groups) do
      local life = redis.call('PTTL', group)
      if redis.call('ZADD', group, 0, write.id) == 1 and life > 0 then
        -- Each new member drops a few expired ones, so a group that is never read does not grow for ever.
        for _, id in ipairs(redis.call('ZRANDMEMBER', group, 3)) do
          if redis.call('EXISTS', sessions .. id) == 0 then redis.call('ZREM', group, id) end
        end
      end
      if life < tonumber(write.life) then redis.call('PEXPIRE', group, write.life) end
    end
  end
end
return outcome
