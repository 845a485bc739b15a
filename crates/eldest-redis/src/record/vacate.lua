-- Ends the lease and drops the value. Given a time to live, the lease becomes a joint one instead.
local token, ttl = ARGV[2], tonumber(ARGV[3])
if not holds(token) then return refuse() end
if ttl == 0 then
  return finish(value, deadline, meta, lease, lease_deadline, joint, joint_deadline)
end
redis.call('HSET', record, joint, token, joint_deadline, now + ttl)
return finish(value, deadline, meta, lease, lease_deadline)
