redis.call('DEL', record)
redis.call('HSET', record, value, ARGV[3], deadline, now + ARGV[2])
update_expiry()
return now + ARGV[2]
