#!lua flags=allow-oom
-- Numbers a tag's removal, and forgets the one whose place in the ring it takes. An absent log
-- needs no entry: no load under way will find the token that it began with.
local log, tag, nonce, capacity = KEYS[1], 'tag:' .. ARGV[1], ARGV[2], ARGV[3]
local held = redis.pcall('HMGET', log, 'token', 'count')
if held.err then return redis.call('DEL', log) end
if not held[1] then return 0 end
local count = (tonumber(held[2]) or 0) + 1
local place = count % capacity
local oldest = (redis.call('HGET', log, place) or ''):match(' (.*)')
if oldest and tonumber(redis.call('HGET', log, oldest)) == count - capacity then
  redis.call('HDEL', log, oldest)
end
redis.call('HSET', log, 'count', count, 'last', nonce, place, nonce .. ' ' .. tag, tag, count)
return 1
