{
  "targets": [
    {
      "target_name": "codec",
      "sources": ["addon.c", "kernels.c", "mac.c", "stripe.c"],
      "cflags": ["-fvisibility=hidden"],
    },
  ],
}
