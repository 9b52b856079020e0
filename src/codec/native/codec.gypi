{
  "targets": [
    {
      "target_name": "codec",
      "sources": ["addon.c", "kernels.c", "stripe.c"],
      "cflags": ["-fvisibility=hidden"],
    },
  ],
}
