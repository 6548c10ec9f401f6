-- Gives a query a slot on one member of a group, or else a place in each member's line.
--
-- KEYS     the group's waiters; then for each member its slots and its line
-- ARGV     the query's id, its ticket, the life of an entry and of a key in ms, the queue's limit (0 for none);
--          then for each member its number of slots, 0 to only stand in its line, or -1 to leave that;
--          then the ids of queries that have ended
-- Returns  the number of the member, counted from 1; 0 to wait; -1 if the queue is full
--
-- Waiters and slots are scored with the time at which they lapse, and lines with tickets.
local waiters, members = KEYS[1], (#KEYS - 1) / 2
local id, ticket, key_life, max_queued = ARGV[1], ARGV[2], ARGV[4], tonumber(ARGV[5])
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
local lapse = now + ARGV[3]

local function add(key, score)
  redis.call('ZADD', key, score, id)
  redis.call('PEXPIRE', key, key_life)
end

-- Counts up to `most` waiters before this one, and clears the line of those that have lapsed.
local function count_ahead(line, most)
  while true do
    local before = redis.call('ZRANGEBYSCORE', line, '-inf', '(' .. ticket, 'LIMIT', 0, most)
    local alive = 0
    for _, other in ipairs(before) do
      if redis.call('ZSCORE', waiters, other) then
        alive = alive + 1
      else
        redis.call('ZREM', line, other)
      end
    end
    if alive == #before then
      return alive
    end
  end
end

-- Removing the query itself makes it safe to repeat a request whose answer was lost.
for _, key in ipairs(KEYS) do
  redis.call('ZREM', key, id, unpack(ARGV, 6 + members))
end
redis.call('ZREMRANGEBYSCORE', waiters, '-inf', now)

for member = 1, members do
  local slots, line, limit = KEYS[2 * member], KEYS[2 * member + 1], tonumber(ARGV[5 + member])
  if limit > 0 then
    redis.call('ZREMRANGEBYSCORE', slots, '-inf', now)
    local free = limit - redis.call('ZCARD', slots)
    if free > 0 and count_ahead(line, free) < free then
      add(slots, lapse)
      return member
    end
  end
end

if max_queued > 0 and redis.call('ZCARD', waiters) >= max_queued then
  return -1
end
add(waiters, lapse)
for member = 1, members do
  if tonumber(ARGV[5 + member]) >= 0 then
    add(KEYS[2 * member + 1], ticket)
  end
end
return 0
