{
  "conditions": [
    ["OS=='linux'", {
      "targets": [{ "target_name": "disk", "sources": ["disk.c", "binding.c"], "cflags": ["-fvisibility=hidden"] }],
    }],
  ],
}
