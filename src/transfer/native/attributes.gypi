{
  "conditions": [
    ["OS=='linux'", {
      "targets": [{ "target_name": "attributes", "sources": ["attributes.c", "batch.c"] }],
    }],
  ],
}
