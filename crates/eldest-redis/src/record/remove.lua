redis.call('DEL', record)
return 1
