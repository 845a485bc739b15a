local record, version = KEYS[1], ARGV[1]
local value, deadline, meta = 'value:' .. version, 'deadline:' .. version, 'meta:' .. version
local lease, lease_deadline = 'lease:' .. version, 'lease_deadline:' .. version
local joint, joint_deadline = lease .. ':joint', lease_deadline .. ':joint'
local time = redis.call('TIME')
local now = time[1] * 1000 + math.floor(time[2] / 1000)

local function holds(token)
  local held = redis.call('HMGET', record, lease, joint)
  return held[1] == token or held[2] == token
end

-- Redis tracks what a script reads, and only a write makes it forget a key that is absent.
local function refuse()
  if #redis.call('HKEYS', record) == 0 then
    redis.set_repl(redis.REPL_NONE)
    redis.call('HSET', record, '', '')
    redis.call('DEL', record)
  end
  return 0
end

-- `tokens` is nil if the value is to have no meta field.
local function set_value(bytes, ttl, tokens)
  local ends = now + ttl
  if tokens then
    local facts = string.format('2 %.0f %.0f', ends, now) .. tokens
    redis.call('HSET', record, value, bytes, deadline, ends, meta, facts)
  else
    redis.call('HSET', record, value, bytes, deadline, ends)
  end
  return ends
end

-- Drops these fields and what has run out, of any version, and lets the record expire with the last
-- of the rest. It comes last: while a slot migrates, a script cannot touch a key that it has emptied.
local function finish(...)
  local dropped, last = {}, 0
  for _, field in ipairs({ ... }) do dropped[field] = true end
  local fields = redis.call('HKEYS', record)
  for _, field in ipairs(fields) do
    local kind, owner = field:match('^([%l_]+)(:.*)$')
    local dated = (kind == 'deadline' and 'value') or (kind == 'lease_deadline' and 'lease')
    if dated and not dropped[field] then
      local ends = tonumber(redis.call('HGET', record, field)) or 0
      if ends > now and ends < 2 ^ 53 then
        last = math.max(last, math.floor(ends))
      else
        dropped[field], dropped[dated .. owner] = true, true
        if kind == 'deadline' then dropped['meta' .. owner] = true end
      end
    end
  end
  if last > 0 then
    for _, field in ipairs(fields) do
      if dropped[field] then redis.call('HDEL', record, field) end
    end
  end
  redis.call('PEXPIREAT', record, last)
  return 1
end
