-- Admits one query, unless its signer is at the quota.
--
-- KEYS[1]  the signer's sorted set of permits
-- ARGV     member, score, highest stale score, quota (0 for none), then members that were released
-- Returns  0 if admitted, else how many permits are taken
local permits, member, quota = KEYS[1], ARGV[1], tonumber(ARGV[4])

redis.call('ZREMRANGEBYSCORE', permits, '-inf', ARGV[3])
-- Removing the member itself makes it safe to repeat a request whose answer was lost.
redis.call('ZREM', permits, member, unpack(ARGV, 5))

local taken = redis.call('ZCARD', permits)
if quota > 0 and taken >= quota then
  return taken
end
redis.call('ZADD', permits, ARGV[2], member)
return 0
