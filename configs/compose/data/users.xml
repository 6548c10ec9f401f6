<clickhouse>
  <users>
    <demo>
      <password from_env="CLICKHOUSE_DEMO_PASSWORD"/>
      <networks><ip>::/0</ip></networks>
      <profile>default</profile>
      <quota>default</quota>
    </demo>
  </users>
</clickhouse>
