//! The settings that ClickHouse knows by two names, as `alias_for` in `system.settings` lists them in 26.11.

/// Each alias, and the name that it stands for.
const ALIASES: &[(&str, &str)] = &[
    ("allow_experimental_correlated_subqueries", "allow_correlated_subqueries"),
    ("allow_experimental_database_glue_catalog", "allow_database_glue_catalog"),
    ("allow_experimental_database_iceberg", "allow_database_iceberg"),
    ("allow_experimental_database_unity_catalog", "allow_database_unity_catalog"),
    ("allow_experimental_delta_kernel_rs", "allow_delta_kernel_rs"),
    ("allow_experimental_delta_lake_writes", "allow_delta_lake_writes"),
    ("allow_experimental_full_text_index", "enable_full_text_index"),
    ("allow_experimental_funnel_functions", "enable_funnel_functions"),
    ("allow_experimental_geo_types_in_iceberg", "allow_geo_types_in_iceberg"),
    ("allow_experimental_insert_into_iceberg", "allow_insert_into_iceberg"),
    ("allow_experimental_join_right_table_sorting", "allow_join_right_table_sorting"),
    ("allow_experimental_json_lazy_type_hints", "enable_json_lazy_type_hints"),
    ("allow_experimental_kafka_offsets_storage_in_keeper", "allow_kafka_offsets_storage_in_keeper"),
    ("allow_experimental_lateral_join", "enable_lateral_join"),
    ("allow_experimental_lightweight_delete", "enable_lightweight_delete"),
    ("allow_experimental_lightweight_update", "enable_lightweight_update"),
    ("allow_experimental_materialized_postgresql_table", "enable_materialized_postgresql_table"),
    ("allow_experimental_nullable_tuple_type", "enable_nullable_tuple_type"),
    ("allow_experimental_projection_optimization", "optimize_use_projections"),
    ("allow_experimental_statistics", "allow_statistics"),
    ("allow_experimental_time_series_aggregate_functions", "enable_time_series_aggregate_functions"),
    ("allow_experimental_time_series_table", "enable_time_series_table"),
    ("allow_experimental_time_time64_type", "enable_time_time64_type"),
    ("allow_experimental_ts_to_grid_aggregate_function", "enable_time_series_aggregate_functions"),
    ("allow_experimental_unique_key", "enable_unique_key"),
    ("allow_experimental_url_wildcard_from_index_pages", "allow_url_wildcard_from_index_pages"),
    ("allow_server_credentials_in_user_queries", "s3_allow_server_credentials_in_user_queries"),
    ("allow_statistic_optimize", "allow_statistics_optimize"),
    ("allow_suspicious_indices", "allow_suspicious_indexes"),
    ("async_insert_busy_timeout_ms", "async_insert_busy_timeout_max_ms"),
    ("distributed_directory_monitor_batch_inserts", "distributed_background_insert_batch"),
    ("distributed_directory_monitor_max_sleep_time_ms", "distributed_background_insert_max_sleep_time_ms"),
    ("distributed_directory_monitor_sleep_time_ms", "distributed_background_insert_sleep_time_ms"),
    (
        "distributed_directory_monitor_split_batch_on_failure",
        "distributed_background_insert_split_batch_on_failure",
    ),
    ("enable_analyzer", "allow_experimental_analyzer"),
    ("enable_parallel_replicas", "allow_experimental_parallel_reading_from_replicas"),
    ("evaluation_time", "promql_evaluation_time"),
    ("extract_kvp_max_pairs_per_row", "extract_key_value_pairs_max_pairs_per_row"),
    (
        "filesystem_prefetch_min_bytes_for_single_read_task",
        "merge_tree_min_bytes_per_task_for_remote_reading",
    ),
    ("force_data_skipping_indices", "force_data_skipping_indexes"),
    ("ignore_data_skipping_indices", "ignore_data_skipping_indexes"),
    ("insert_distributed_sync", "distributed_foreground_insert"),
    ("insert_distributed_timeout", "distributed_background_insert_timeout"),
    ("max_insert_block_size_rows", "max_insert_block_size"),
    ("optimize_read_in_window_order", "query_plan_reuse_storage_ordering_for_window_functions"),
    ("os_thread_priority", "os_threads_nice_value_query"),
    ("replication_alter_partitions_sync", "alter_sync"),
    ("secondary_indices_enable_bulk_filtering", "secondary_indexes_enable_bulk_filtering"),
    (
        "skip_download_if_exceeds_query_cache",
        "filesystem_cache_skip_download_if_exceeds_per_query_cache_write_limit",
    ),
    ("use_partition_key", "use_partition_pruning"),
    ("vector_search_postfilter_multiplier", "vector_search_index_fetch_multiplier"),
];

/// The name that ClickHouse takes `name` for.
pub(super) fn canonical(name: &[u8]) -> &[u8] {
    let found = ALIASES.binary_search_by_key(&name, |(alias, _)| alias.as_bytes());
    found.map_or(name, |index| ALIASES[index].1.as_bytes())
}

/// Every name of the setting whose own is `canonical`.
pub(super) fn spellings(canonical: &[u8]) -> impl Iterator<Item = &[u8]> {
    let aliases = ALIASES.iter().filter(move |(_, name)| name.as_bytes() == canonical);
    aliases.map(|(alias, _)| alias.as_bytes()).chain([canonical])
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_alias_is_found() {
        for (alias, name) in ALIASES {
            assert_eq!(canonical(alias.as_bytes()), name.as_bytes());
        }
    }
}
