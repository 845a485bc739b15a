if redis.call('HGET', record, lease) ~= ARGV[2] then return refuse() end
redis.call('HSET', record, lease_deadline, now + ARGV[3])
return finish()
