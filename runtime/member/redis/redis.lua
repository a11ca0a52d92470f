-- Every operation of the Redis store. Redis runs a script atomically, so the fence is checked in
-- the same instant as the write. It does not roll a failed script back, so whatever can fail comes
-- before the first change.
--
-- KEYS  fence   hash: `cluster`, `epoch`, and a field `m<member>` for each live member
--       ledger  the watermark, a hash:
--               `generation` and `count`, the mark of the last update; the fence's `cluster`
--               and `epoch` as last raised with one; `lost`, a reason; and for each actor that
--               has state, the `series` in which that was last seen
--       writer  hash: `last`, the number of this member's last update, and the recent outcomes
--       values  hash: an actor's state
--       index   sorted set: its keys, for their order
-- ARGV  operation, cluster, member, the epoch of the member's roster, the number of its last
--       update that is settled (answered or given up), the replication id that it connected to,
--       the last mark that it has seen, and then the operation's own
--
-- Epochs do not fit Lua's numbers, so they are decimals of one width, compared as text.
local fence, watermark, writer, values, index = KEYS[1], KEYS[2], KEYS[3], KEYS[4], KEYS[5]
local operation, cluster, member, epoch = ARGV[1], ARGV[2], ARGV[3], ARGV[4]
local settled, history = tonumber(ARGV[5]), ARGV[6]
local generation, seen = tonumber(ARGV[7]), tonumber(ARGV[8])
local FIRST = 9
local BATCH = 512
local counted = generation > 0
local writers = writer:sub(1, -#member - 1)

-- This changes nothing, but a replica refuses it, and so never serves a stale read. Redis also
-- checks its memory limit only at a script's first write, which exempts all but updates that set.
local function exempt()
  redis.call('HDEL', fence, '')
end
if operation ~= 'update' then
  exempt()
end

-- A server keeps its connections while it becomes a replica and then a primary again.
if history ~= '' then
  local info = redis.pcall('INFO', 'replication')
  if type(info) == 'string' and not info:find('master_replid:' .. history, 1, true) then
    exempt()
    return redis.error_reply('UNFENCED its replication id has changed')
  end
end

local held = redis.call('HMGET', fence, 'cluster', 'epoch', 'm' .. member)
local held_cluster, held_epoch, listed = held[1], held[2], held[3]
local kept = redis.call('HMGET', watermark, 'generation', 'count', 'lost', 'series', values)
local kept_generation, kept_count = tonumber(kept[1] or 0), tonumber(kept[2] or 0)
local lost, series, registered = kept[3], kept[4], kept[5]

-- ARGV: the log's mark. Returns why the watermark falls short of it, if it does.
local function find_loss()
  local owed_generation, owed_count = tonumber(ARGV[FIRST]), tonumber(ARGV[FIRST + 1])
  if owed_count == 0 and kept_generation ~= generation then
    return false -- Nothing is owed, or an operator has accepted the loss.
  elseif kept_generation == 0 then
    return 'it has no record of them, so it was emptied, restarted without its data, or replaced'
  elseif kept_generation < owed_generation or kept_count < owed_count then
    return 'it has gone back to an earlier state, as after a restart or a failover'
  end
  return lost
end

-- Release 1 keeps no watermark, so an actor that one of its members has erased would seem lost.
local function has_uncounted_writers()
  local raised = redis.call('HMGET', watermark, 'cluster', 'epoch')
  if raised[1] ~= held_cluster or raised[2] ~= held_epoch then
    return true
  end
  for _, field in ipairs(redis.call('HKEYS', fence)) do
    local other = redis.call('HMGET', writers .. field:sub(2), 'last', 'counted')
    if other[1] and other[2] ~= '1' then
      return true
    end
  end
  return false
end

local function record_update(number, ...)
  redis.call('HSET', writer, 'last', number, 'counted', counted and '1' or '0', ...)
end

local function replace_roster(first_member)
  local live = {}
  for i = first_member, #ARGV do
    live['m' .. ARGV[i]] = true
  end
  for _, field in ipairs(redis.call('HKEYS', fence)) do
    if field:sub(1, 1) == 'm' and not (held_cluster == cluster and live[field]) then
      redis.call('UNLINK', writers .. field:sub(2))
      redis.call('HDEL', fence, field)
    end
  end
  for field in pairs(live) do
    redis.call('HSET', fence, field, '')
  end
  redis.call('HSET', fence, 'cluster', cluster, 'epoch', epoch)
  held_epoch = epoch
end

-- Returns an error unless the watermark is the one that this connection opened.
local function check_watermark()
  if counted and (kept_generation ~= generation or kept_count < seen) then
    return redis.error_reply('UNFENCED its ledger has changed')
  elseif counted and lost then
    return redis.error_reply('LOST ' .. lost)
  end
end

if operation == 'audit' then
  generation = -1
  local reason = find_loss()
  return reason and redis.error_reply('LOST ' .. reason) or 0
end

-- ARGV: the log's mark, whether the member has only just joined, whether the connection is new,
-- whether the application is new here, and the live members. Returns whether the fence had been
-- lost.
if operation == 'raise' then
  local joining, opening = ARGV[FIRST + 2] == '1', ARGV[FIRST + 3] == '1'
  local intrudes = ARGV[FIRST + 4] == '1' and (counted or kept_count > 0)
  local ours = held_cluster == cluster
  -- Another cluster's epochs say nothing about ours, so a restored successor takes over.
  if held_cluster and not ours and (intrudes or not joining) then
    return redis.error_reply('FOREIGN')
  elseif ours and held_epoch >= epoch and not listed then
    return redis.error_reply('FENCED')
  elseif not opening and (not held_cluster or check_watermark()) then
    return check_watermark() or redis.error_reply('UNFENCED')
  elseif counted and opening then
    if kept_generation > generation and redis.call('HGET', watermark, 'cluster') == cluster then
      return redis.error_reply('UNFENCED its ledger has changed')
    end
    local reason = find_loss()
    if reason then
      return redis.error_reply('LOST ' .. reason)
    end
  end

  local afresh = opening and ARGV[FIRST + 1] == '0' and kept_generation ~= generation
  if counted and (afresh or not series or held_cluster and has_uncounted_writers()) then
    redis.call('HINCRBY', watermark, 'series', 1)
    redis.call('HDEL', watermark, 'lost')
  end
  if not ours or held_epoch < epoch then
    replace_roster(FIRST + 5)
  end
  if counted then
    redis.call('HSET', watermark, 'generation', ARGV[7], 'cluster', cluster, 'epoch', held_epoch)
  end
  if joining then
    redis.call('UNLINK', writer)
  elseif settled > tonumber(redis.call('HGET', writer, 'last') or 0) then
    -- An update that was given up must not arrive late, on an old connection.
    record_update(ARGV[5])
  end
  return (not joining and not ours) and 1 or 0
end

if held_cluster and held_cluster ~= cluster then
  return redis.error_reply('FOREIGN')
elseif not held_cluster or held_epoch < epoch then
  return redis.error_reply('UNFENCED')
elseif not listed then
  return redis.error_reply('FENCED')
elseif check_watermark() then
  return check_watermark()
elseif operation == 'check' then
  return 0
end

-- Eviction takes single keys, and leaves the watermark as it was.
local has_values = redis.call('EXISTS', values) == 1
local expected = counted and registered and registered == series
if expected and not has_values and not has_uncounted_writers() then
  local reason = 'it has evicted or deleted ' .. values:gsub('[^%w%p]', '?'):sub(1, 100)
  exempt()
  redis.call('HSET', watermark, 'lost', reason)
  return redis.error_reply('LOST ' .. reason)
end

-- An index that was evicted can be made again, and one without its values is of no use.
local function mend_index()
  local kind = redis.call('TYPE', index).ok
  if has_values and kind == 'none' then
    for _, key in ipairs(redis.call('HKEYS', values)) do
      redis.call('ZADD', index, 0, key)
    end
  elseif not has_values and kind == 'zset' then
    redis.call('UNLINK', index)
  end
end

local function register()
  if has_values and counted and registered ~= series then
    redis.call('HSET', watermark, values, series)
  elseif not has_values and registered then
    redis.call('HDEL', watermark, values)
  end
end

if operation ~= 'update' then
  mend_index()
  register()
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
    redis.call('HDEL', watermark, key)
  end
  return found[1]
end

-- An update. ARGV: its number, the slot for its outcome, then three words for each change.
-- Returns "ADDED REMOVED COUNT".
local number, slot = tonumber(ARGV[FIRST]), ARGV[FIRST + 1]
local last = tonumber(redis.call('HGET', writer, 'last') or 0)
if number <= last then -- It was not acknowledged.
  local outcome = redis.call('HGET', writer, slot)
  return outcome and outcome:sub(1, 1) == '-' and redis.error_reply(outcome:sub(2)) or outcome
elseif number ~= math.max(last, settled) + 1 then
  return redis.error_reply('GAP')
end

-- A refusal is an outcome like any other, so that the updates behind it leave no gap.
if ARGV[FIRST + 2] ~= 'set' then
  exempt()
end
for _, probe in ipairs({ { 'HLEN', values }, { 'ZCARD', index }, { 'HSET', writer, slot, '' } }) do
  local reply = redis.pcall(unpack(probe))
  if type(reply) == 'table' then
    exempt()
    record_update(ARGV[FIRST], slot, '-' .. reply.err)
    return reply
  end
end
mend_index()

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
has_values = redis.call('EXISTS', values) == 1
register()
local count = counted and redis.call('HINCRBY', watermark, 'count', 1) or 0
local outcome = string.format('%d %d %d', added, removed, count)
record_update(ARGV[FIRST], slot, outcome)
return outcome
