-- Counts one request against each of its owners, unless one of them is at its limit.
--
-- KEYS     the owners' counters, each of which lasts for one window
-- ARGV     the length of a window in milliseconds, then each owner's limit
-- Returns  the number of the owner that is at its limit, or 0, and the milliseconds left of its window
for index, key in ipairs(KEYS) do
  if tonumber(redis.call('GET', key) or 0) >= tonumber(ARGV[index + 1]) then
    return { index, math.max(redis.call('PTTL', key), 0) }
  end
end
for _, key in ipairs(KEYS) do
  if redis.call('INCR', key) == 1 then
    redis.call('PEXPIRE', key, ARGV[1])
  end
end
return { 0, 0 }
