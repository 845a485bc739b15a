-- Ends the lease and leaves the value. A deadline with no holder is a pause in its refreshing.
if redis.call('HGET', record, lease) ~= ARGV[2] then return refuse() end
local resumes = math.min(now + ARGV[3], tonumber(redis.call('HGET', record, deadline)) or 0)
if resumes <= now then return finish(lease, lease_deadline) end
redis.call('HSET', record, lease_deadline, resumes)
return finish(lease)
