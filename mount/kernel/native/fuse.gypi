{
  "conditions": [
    ["OS=='linux'", {
      "targets": [{ "target_name": "fuse", "sources": ["fuse.c"] }],
    }],
  ],
}
