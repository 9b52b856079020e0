// The face of bulk.c to JavaScript, as tools.ts describes it. Checks every argument, and runs lists on the thread pool.
#include <node_api.h>
#include <openssl/crypto.h>
#include <stdlib.h>
#include <string.h>

#include "bulk.h"

#define MAX_ARGUMENTS 4
#define KEY_BYTES 32
#define MAX_LEVEL 19

typedef struct {
  span source, result;
  napi_ref reference;
} item;

typedef struct {
  // 0 to name the items.
  int level;
  uint8_t key[KEY_BYTES];
  napi_deferred deferred;
  napi_async_work work;
  uint32_t count;
  item items[];
} job;

static napi_value refuse(napi_env env) {
  napi_throw_type_error(env, NULL, "The chunking addon was given bad arguments, or is out of memory.");
  return NULL;
}

static bool get_arguments(napi_env env, napi_callback_info info, napi_value *arguments) {
  size_t count = MAX_ARGUMENTS;
  return napi_get_cb_info(env, info, &count, arguments, NULL, NULL) == napi_ok;
}

static bool get_span(napi_env env, napi_value value, span *into) {
  napi_typedarray_type type;
  return napi_get_typedarray_info(env, value, &type, &into->size_bytes, (void **)&into->bytes, NULL, NULL) == napi_ok &&
         type == napi_uint8_array;
}

static bool get_count(napi_env env, napi_value value, size_t low, size_t high, uint32_t *count) {
  return napi_get_value_uint32(env, value, count) == napi_ok && *count >= low && *count <= high;
}

// A buffer, or null for null bytes. Frees them.
static napi_value take(napi_env env, span *result) {
  napi_value value = NULL;
  if (result->bytes) napi_create_buffer_copy(env, result->size_bytes, result->bytes, NULL, &value);
  else napi_get_null(env, &value);
  free(result->bytes);
  result->bytes = NULL;
  return value;
}

static void release(napi_env env, job *task) {
  for (uint32_t index = 0; index < task->count; index++) {
    if (task->items[index].reference) napi_delete_reference(env, task->items[index].reference);
    free(task->items[index].result.bytes);
  }
  if (task->work) napi_delete_async_work(env, task->work);
  OPENSSL_cleanse(task->key, sizeof task->key);
  free(task);
}

static void execute(napi_env env, void *data) {
  (void)env;
  job *task = data;
  for (item *one = task->items; one < task->items + task->count; one++) {
    one->result = task->level ? compress_frame(task->level, one->source) : name_chunk((span){task->key, KEY_BYTES}, one->source);
  }
}

static void complete(napi_env env, napi_status status, void *data) {
  job *task = data;
  napi_value results = NULL, value = NULL;
  bool good = status == napi_ok && napi_create_array_with_length(env, task->count, &results) == napi_ok;
  for (uint32_t index = 0; good && index < task->count; index++) {
    span *result = &task->items[index].result;
    good = (task->level || result->bytes) && (value = take(env, result)) &&
           napi_set_element(env, results, index, value) == napi_ok;
  }
  if (good) napi_resolve_deferred(env, task->deferred, results);
  else {
    napi_create_string_latin1(env, "The chunking addon is out of memory.", NAPI_AUTO_LENGTH, &value);
    napi_create_error(env, NULL, value, &results);
    napi_reject_deferred(env, task->deferred, results);
  }
  release(env, task);
}

static napi_value start(napi_env env, int level, const uint8_t *key, napi_value sources) {
  uint32_t count;
  job *task = napi_get_array_length(env, sources, &count) == napi_ok ? calloc(1, sizeof *task + count * sizeof(item)) : NULL;
  if (!task) return refuse(env);
  task->level = level;
  task->count = count;
  if (key) memcpy(task->key, key, KEY_BYTES);
  napi_value source, name, promise;
  bool good = true;
  for (uint32_t index = 0; good && index < count; index++) {
    good = napi_get_element(env, sources, index, &source) == napi_ok && get_span(env, source, &task->items[index].source) &&
           napi_create_reference(env, source, 1, &task->items[index].reference) == napi_ok;
  }
  if (good && napi_create_string_latin1(env, "scarfs.chunking", NAPI_AUTO_LENGTH, &name) == napi_ok &&
      napi_create_async_work(env, NULL, name, execute, complete, task, &task->work) == napi_ok &&
      napi_create_promise(env, &task->deferred, &promise) == napi_ok && napi_queue_async_work(env, task->work) == napi_ok) {
    return promise;
  }
  release(env, task);
  return refuse(env);
}

static napi_value call_find_border(napi_env env, napi_callback_info info) {
  napi_value arguments[MAX_ARGUMENTS], result = NULL;
  span gear, source;
  uint32_t from, bits;
  if (!get_arguments(env, info, arguments) || !get_span(env, arguments[0], &gear) || gear.size_bytes != GEAR_BYTES ||
      !get_span(env, arguments[1], &source) || !get_count(env, arguments[2], 0, source.size_bytes, &from) ||
      !get_count(env, arguments[3], 1, 31, &bits)) {
    return refuse(env);
  }
  napi_create_int64(env, find_border(gear.bytes, source, from, bits), &result);
  return result;
}

static napi_value call_mac_all(napi_env env, napi_callback_info info) {
  napi_value arguments[MAX_ARGUMENTS];
  span key;
  if (!get_arguments(env, info, arguments) || !get_span(env, arguments[0], &key) || key.size_bytes != KEY_BYTES) return refuse(env);
  return start(env, 0, key.bytes, arguments[1]);
}

static bool get_level(napi_env env, napi_callback_info info, napi_value *arguments, uint32_t *level) {
  return load_zstd() && get_arguments(env, info, arguments) && get_count(env, arguments[0], 1, MAX_LEVEL, level);
}

static napi_value call_compress(napi_env env, napi_callback_info info) {
  napi_value arguments[MAX_ARGUMENTS];
  uint32_t level;
  span source;
  if (!get_level(env, info, arguments, &level) || !get_span(env, arguments[1], &source)) return refuse(env);
  span frame = compress_frame(level, source);
  return take(env, &frame);
}

static napi_value call_compress_all(napi_env env, napi_callback_info info) {
  napi_value arguments[MAX_ARGUMENTS];
  uint32_t level;
  return get_level(env, info, arguments, &level) ? start(env, level, NULL, arguments[1]) : refuse(env);
}

static napi_value call_decompress(napi_env env, napi_callback_info info) {
  napi_value arguments[MAX_ARGUMENTS], result = NULL;
  span frame, into;
  if (!load_zstd() || !get_arguments(env, info, arguments) || !get_span(env, arguments[0], &frame) ||
      !get_span(env, arguments[1], &into)) {
    return refuse(env);
  }
  napi_get_boolean(env, decompress_frame(frame, into), &result);
  return result;
}

NAPI_MODULE_INIT() {
  napi_value compresses;
  if (napi_get_boolean(env, load_zstd(), &compresses) != napi_ok) return NULL;
  const napi_property_descriptor properties[] = {
      {.utf8name = "compresses", .value = compresses},          {.utf8name = "findBorder", .method = call_find_border},
      {.utf8name = "macAll", .method = call_mac_all},           {.utf8name = "compress", .method = call_compress},
      {.utf8name = "compressAll", .method = call_compress_all}, {.utf8name = "decompress", .method = call_decompress},
  };
  return napi_define_properties(env, exports, sizeof properties / sizeof *properties, properties) == napi_ok ? exports : NULL;
}
