#!lua
-- Returns a tag's token or a log's position. It creates either if need be, and makes it last
-- for the given time. It extends by twice that, since any write makes every process drop its copy.
local name, new_token, ttl = KEYS[1], ARGV[1], tonumber(ARGV[2])
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)
local held = redis.call('HMGET', name, 'token', 'count', 'last', 'expires')
local token = held[1] or new_token
if not held[1] or (tonumber(held[4]) or 0) < now + ttl then
  redis.call('HSET', name, 'token', token, 'expires', now + 2 * ttl)
  redis.call('PEXPIREAT', name, now + 2 * ttl)
end
return { token, held[2], held[3] }
