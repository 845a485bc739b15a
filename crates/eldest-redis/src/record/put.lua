redis.call('DEL', record)
redis.call('HSET', record, value, ARGV[3], deadline, now + ARGV[2])
settle()
return 1
