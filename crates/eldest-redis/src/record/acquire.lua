-- Takes the lease, unless a value or a lease has appeared since the caller read the record, or the
-- value that it is to refresh has gone. If there is a joint lease, returns its token instead.
local token, ttl, seen_deadline, seen_lease_deadline = ARGV[2], ARGV[3], ARGV[4], ARGV[5]
local is_refresh, is_removed = ARGV[6] == '1', ARGV[7] == '1'
local held = redis.call('HMGET', record, deadline, lease_deadline, joint, joint_deadline)
if (held[1] and held[1] ~= seen_deadline) or (held[2] and held[2] ~= seen_lease_deadline) then
  return 0
end
if not held[1] then
  if is_refresh then return refuse() end
  if held[3] and (tonumber(held[4]) or 0) > now then return held[3] end
end
redis.call('HSET', record, lease, token, lease_deadline, now + ttl)
if is_removed then return finish(value, deadline, meta) end
return finish()
