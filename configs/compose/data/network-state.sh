# Says which indexer owns each sample database. HSETNX keeps a record that was changed since.
set -eu

record() {
    redis-cli -e -h redis HSETNX "statemirror:v1:$1" "$2" "$3"
}

record Databases shop '{"indexerId": 1}'
record Databases weather '{"indexerId": 2}'
record Databases archive '{"indexerId": 1}'
# The all-zero address stands for every account, and 3 for read and write.
record DatabasePermissions 0x0000000000000000000000000000000000000000 '{"shop": "3", "weather": "3", "archive": "3"}'
