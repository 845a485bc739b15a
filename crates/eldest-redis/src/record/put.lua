-- A record's old fields go after the new ones have come: see `finish`. Anything else goes first.
local old = redis.pcall('HKEYS', record)
if #old == 0 then redis.call('DEL', record) end
local ends = set_value(ARGV[3], ARGV[2], ARGV[4])
for _, field in ipairs(old) do
  if field ~= value and field ~= deadline and not (field == meta and ARGV[4]) then
    redis.call('HDEL', record, field)
  end
end
redis.call('PEXPIREAT', record, ends)
return ends
