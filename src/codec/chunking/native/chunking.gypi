{
  "targets": [
    {
      "target_name": "chunking",
      "sources": ["binding.c", "bulk.c", "../../native/mac.c"],
      "cflags": ["-fvisibility=hidden"],
      "conditions": [["OS=='linux'", {"libraries": ["-ldl"]}]],
    },
  ],
}
