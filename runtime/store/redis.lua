-- Every operation of the Redis store. Redis runs a script atomically, so the fence is checked in
-- the same instant as the write. It does not roll a failed script back, so whatever can fail comes
-- before the first change.
--
-- KEYS  fence   hash: `cluster`, `epoch`, and a field `m<member>` for each live member
--       writer  hash: `last`, the number of this member's last update, and the recent outcomes
--       values  hash: an actor's state
--       index   sorted set: its keys, for their order
-- ARGV  operation, cluster, member, the epoch of the member's roster, the number of its last
--       update that is settled (answered or given up), and then the operation's own
--
-- Epochs do not fit Lua's numbers, so they are decimals of one width, compared as text.
local fence, writer, values, index = KEYS[1], KEYS[2], KEYS[3], KEYS[4]
local operation, cluster, member, epoch = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
local settled = tonumber(ARGV[5])
local FIRST = 6
local BATCH = 512

-- This changes nothing, but a replica refuses it, and so never serves a stale read. Redis also
-- checks its memory limit only at a script's first write, which exempts all but updates.
if operation ~= 'update' then
  redis.call('HDEL', fence, '')
end
local held = redis.call('HMGET', fence, 'cluster', 'epoch', 'm' .. member)
local held_cluster, held_epoch, listed = held[1], held[2], held[3]

-- ARGV: whether the member has only just joined, the prefix of writers' keys, the live members.
-- Returns whether the fence had been lost.
if operation == 'raise' then
  local joining, writers = ARGV[FIRST] == '1', ARGV[FIRST + 1]
  local ours = held_cluster == cluster
  -- Another cluster's epochs say nothing about ours, so the newcomer takes over.
  if held_cluster and not ours and not joining then
    return redis.error_reply('FOREIGN')
  elseif ours and held_epoch >= epoch then
    if not listed then
      return redis.error_reply('FENCED')
    end
  else
    local live = {}
    for i = FIRST + 2, #ARGV do
      live['m' .. ARGV[i]] = true
    end
    for _, field in ipairs(redis.call('HKEYS', fence)) do
      if field:sub(1, 1) == 'm' and not (ours and live[field]) then
        redis.call('UNLINK', writers .. field:sub(2))
        redis.call('HDEL', fence, field)
      end
    end
    for field in pairs(live) do
      redis.call('HSET', fence, field, '')
    end
    redis.call('HSET', fence, 'cluster', cluster, 'epoch', epoch)
  end
  if joining then
    redis.call('UNLINK', writer)
  elseif settled > tonumber(redis.call('HGET', writer, 'last') or 0) then
    -- An update that was given up must not arrive late, on an old connection.
    redis.call('HSET', writer, 'last', ARGV[5])
  end
  return (not joining and not ours) and 1 or 0
end

if held_cluster and held_cluster ~= cluster then
  return redis.error_reply('FOREIGN')
elseif not held_cluster or held_epoch < epoch then
  return redis.error_reply('UNFENCED')
elseif not listed then
  return redis.error_reply('FENCED')
end

-- ARGV: the key, and whether to leave the value out. Returns a page, as a scan does.
if operation == 'get' then
  local value = redis.call('HGET', values, ARGV[FIRST])
  return value and { '', ARGV[FIRST], ARGV[FIRST + 1] == '1' and '' or value } or { '' }
end

-- ARGV: the range, as ZRANGEBYLEX takes it.
if operation == 'count' then
  return redis.call('ZLEXCOUNT', index, ARGV[FIRST], ARGV[FIRST + 1])
end

-- ARGV: the range, the limits on rows and bytes, and whether to leave the values out.
-- Returns the next page's first key, then keys and values.
if operation == 'scan' then
  local rows, room = tonumber(ARGV[FIRST + 2]), tonumber(ARGV[FIRST + 3])
  local keys_only = ARGV[FIRST + 4] == '1'
  local keys = redis.call('ZRANGEBYLEX', index, ARGV[FIRST], ARGV[FIRST + 1], 'LIMIT', 0, rows + 1)
  local page = { '' }
  for i, key in ipairs(keys) do
    if i > rows or room <= 0 then
      page[1] = key
      break
    end
    local value = keys_only and '' or redis.call('HGET', values, key)
    if value then
      page[#page + 1] = key
      page[#page + 1] = value
      room = room - #key - #value
    end
  end
  return page
end

-- ARGV: a cursor and a pattern. Returns the next cursor.
if operation == 'purge' then
  local found = redis.call('SCAN', ARGV[FIRST], 'MATCH', ARGV[FIRST + 1], 'COUNT', BATCH)
  for _, key in ipairs(found[2]) do
    redis.call('UNLINK', key)
  end
  return found[1]
end

-- An update. ARGV: its number, the slot for its outcome, then three words for each change.
-- Returns "ADDED REMOVED".
local number, slot = tonumber(ARGV[FIRST]), ARGV[FIRST + 1]
local last = tonumber(redis.call('HGET', writer, 'last') or 0)
if number <= last then
  return redis.call('HGET', writer, slot) -- Its reply was lost.
elseif number ~= math.max(last, settled) + 1 then
  return redis.error_reply('GAP')
end
redis.call('HLEN', values) -- These fail if a key is of another type.
redis.call('ZCARD', index)

local function remove_range(from, to)
  if from == '[' and to == '+' then
    local count = redis.call('HLEN', values)
    redis.call('UNLINK', values, index)
    return count
  end
  local count = 0
  while true do
    local keys = redis.call('ZRANGEBYLEX', index, from, to, 'LIMIT', 0, BATCH)
    if #keys == 0 then
      return count
    end
    redis.call('ZREM', index, unpack(keys))
    count = count + redis.call('HDEL', values, unpack(keys))
  end
end

local added, removed = 0, 0
for i = FIRST + 2, #ARGV, 3 do
  local change, key, value = ARGV[i], ARGV[i + 1], ARGV[i + 2]
  if change == 'set' then
    added = added + redis.call('HSET', values, key, value)
    redis.call('ZADD', index, 0, key)
  elseif change == 'remove' then
    removed = removed + redis.call('HDEL', values, key)
    redis.call('ZREM', index, key)
  else
    removed = removed + remove_range(key, value)
  end
end
local outcome = string.format('%d %d', added, removed)
redis.call('HSET', writer, 'last', ARGV[FIRST], slot, outcome)
return outcome
