/*
 * Calls on many local files in one trip to the thread pool. A batch is one buffer: `count` records, and the
 * names and bytes that they point to. Each call returns how many records it went through, or -1 and sets errno.
 */
#pragma once
#include <stddef.h>
#include <stdint.h>

/* The targets of symlinks go into the room from `free_at` on, as far as they fit. */
int64_t look_at_all(void *batch, size_t size, int64_t count, int64_t free_at);
int64_t read_all(void *batch, size_t size, int64_t count);
/* Begins at record `first`, and returns the index of the first that fails. Nothing of that one is left behind. */
int64_t write_all(void *batch, size_t size, int64_t count, int64_t first);
