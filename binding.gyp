{
  "includes": [
    "src/codec/native/codec.gypi",
    "src/codec/chunking/native/chunking.gypi",
    "src/transfer/native/attributes.gypi",
    "mount/kernel/native/fuse.gypi",
    "stores/directory/native/disk.gypi",
  ],
  "target_defaults": {
    "cflags": ["-O3", "-Wall", "-Wextra"],
    "defines": ["NAPI_VERSION=8"],
  },
}
