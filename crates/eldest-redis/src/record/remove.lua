#!lua flags=allow-oom
-- Deleting an absent key tells nobody, yet a process may hold a copy: after SWAPDB, for example.
if redis.call('DEL', KEYS[1]) == 0 then
  redis.call('HSET', KEYS[1], '', '')
  redis.call('DEL', KEYS[1])
end
return 1
