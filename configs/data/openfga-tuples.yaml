# Written to a new OpenFGA store once. After that, change tuples through /admin/authz/tuples.
- { user: "group:analysts#member", relation: reader, object: "cluster_group:interactive" }
- { user: "user:etl", relation: reader, object: "cluster_group:batch" }
