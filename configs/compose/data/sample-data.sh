# Loads the sample data. Without Keeper the servers of shard a do not replicate, so each gets the same rows.
set -eu

run() {
    wget -q -O - --header "X-ClickHouse-User: demo" --header "X-ClickHouse-Key: $CLICKHOUSE_DEMO_PASSWORD" \
        --content-on-error --post-data "$2" "http://$1:8123/"
}

# `SELECT name FROM server` tells which server answers.
database() {
    run "$1" "CREATE DATABASE IF NOT EXISTS $2"
    run "$1" "CREATE VIEW IF NOT EXISTS $2.server AS SELECT '$1' AS name"
}

for server in ch-a1 ch-a2; do
    database $server shop
    run $server "CREATE TABLE IF NOT EXISTS shop.orders ENGINE = MergeTree ORDER BY id AS
        SELECT number AS id, ['tea', 'coffee', 'cocoa'][number % 7 % 3 + 1] AS product,
               toDecimal32(number % 40 + 2, 2) AS price
        FROM numbers(100000)"
done

database ch-b1 weather
run ch-b1 "CREATE TABLE IF NOT EXISTS weather.readings ENGINE = MergeTree ORDER BY (city, time) AS
    SELECT ['Cairo', 'Lima', 'Oslo'][number % 3 + 1] AS city,
           toDateTime('2026-01-01 00:00:00', 'UTC') + number * 60 AS time,
           round([24, 19, 6][number % 3 + 1] + 8 * sin(number / 229), 1) AS celsius
    FROM numbers(100000)"

# Both shards have this one, so that its owner can be changed.
for server in ch-a1 ch-a2 ch-b1; do
    database $server archive
    run $server "CREATE TABLE IF NOT EXISTS archive.days ENGINE = MergeTree ORDER BY day AS
        SELECT toDate('2025-01-01') + number AS day, 200 + number * 37 % 150 AS orders FROM numbers(365)"
done
echo "The sample data is loaded."
