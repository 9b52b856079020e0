// The codec's face to JavaScript: checks every argument, and runs stripes on the thread pool.
#include <node_api.h>
#include <openssl/crypto.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>

#include "mac.h"
#include "stripe.h"

#define MAX_ARGUMENTS 7
#define MAX_SAFE_INTEGER 9007199254740991ull
#define MAX_UNIT_BYTES (1u << 24)
// Opening a unit of this size takes about as long as handing it to another thread.
#define MAX_OPENED_AT_ONCE_BYTES (256 * 1024)
#define HUGE_PAGE_BYTES (1u << 21)
#define MAX_BUFFERS (2 * MAX_UNITS)

static const char *const CIPHER_FAILURE = "OpenSSL could not run AES-256.";

// For the calls that run on the calling thread.
typedef struct {
  EVP_CIPHER_CTX *mask, *box;
  EVP_MAC_CTX *mac;
} contexts;

typedef enum { ENCODE, OPEN, REBUILD } operation;

typedef struct {
  operation what;
  outcome result;
  napi_deferred deferred;
  napi_async_work work;
  // The buffers that are only read come first. Each is referenced itself, as its array may change.
  size_t buffer_count;
  uint8_t *buffers[MAX_BUFFERS];
  size_t sizes_bytes[MAX_BUFFERS];
  napi_ref references[MAX_BUFFERS];
  uint8_t keys[MAX_UNITS * KEY_BYTES];
  coding code;
} job;

// Each of the following returns false once it has thrown.

static bool require(napi_env env, bool holds, const char *message) {
  if (!holds) napi_throw_range_error(env, NULL, message);
  return holds;
}

static bool succeeded(napi_env env, napi_status status) {
  if (status != napi_ok) napi_throw_type_error(env, NULL, "The codec was given an argument of the wrong type.");
  return status == napi_ok;
}

static bool get_arguments(napi_env env, napi_callback_info info, napi_value *arguments) {
  size_t count = MAX_ARGUMENTS;
  return succeeded(env, napi_get_cb_info(env, info, &count, arguments, NULL, NULL));
}

static bool get_count(napi_env env, napi_value value, uint64_t low, uint64_t high, uint64_t *count) {
  double number;
  if (!succeeded(env, napi_get_value_double(env, value, &number))) return false;
  const bool fits = number >= (double)low && number <= (double)high && number == (double)(uint64_t)number;
  *count = fits ? (uint64_t)number : 0;
  return require(env, fits, "A count is out of bounds.");
}

static bool get_span(napi_env env, napi_value value, span *into) {
  napi_typedarray_type type;
  void *bytes;
  if (!succeeded(env, napi_get_typedarray_info(env, value, &type, &into->size_bytes, &bytes, NULL, NULL))) return false;
  into->bytes = bytes;
  return succeeded(env, type == napi_uint8_array ? napi_ok : napi_invalid_arg);
}

static bool get_key(napi_env env, napi_value value, uint8_t *into) {
  span key;
  if (!get_span(env, value, &key) || !require(env, key.size_bytes == KEY_BYTES, "A key has the wrong length.")) {
    return false;
  }
  memcpy(into, key.bytes, KEY_BYTES);
  return true;
}

static bool has_length(napi_env env, napi_value array, size_t expected) {
  uint32_t length;
  return succeeded(env, napi_get_array_length(env, array, &length)) &&
         require(env, length == expected, "The number of units or keys does not fit the stripe.");
}

static bool get_keys(napi_env env, napi_value array, size_t count, uint8_t *into) {
  if (!has_length(env, array, count)) return false;
  for (uint32_t index = 0; index < count; index++) {
    napi_value key;
    if (!succeeded(env, napi_get_element(env, array, index, &key))) return false;
    if (!get_key(env, key, into + index * KEY_BYTES)) return false;
  }
  return true;
}

static bool overlap(span left, span right) {
  const uintptr_t one = (uintptr_t)left.bytes, other = (uintptr_t)right.bytes;
  return left.size_bytes && right.size_bytes && one < other + right.size_bytes && other < one + left.size_bytes;
}

static bool hold(napi_env env, job *task, napi_value value, size_t min_bytes, size_t max_bytes, bool written) {
  span buffer;
  if (!get_span(env, value, &buffer)) return false;
  if (!require(env, buffer.size_bytes >= min_bytes && buffer.size_bytes <= max_bytes, "A buffer has the wrong length.")) {
    return false;
  }
  for (size_t index = 0; written && index < task->buffer_count; index++) {
    const span earlier = {task->buffers[index], task->sizes_bytes[index]};
    if (!require(env, !overlap(buffer, earlier), "Two buffers overlap.")) return false;
  }
  if (!succeeded(env, napi_create_reference(env, value, 1, &task->references[task->buffer_count]))) return false;
  task->buffers[task->buffer_count] = buffer.bytes;
  task->sizes_bytes[task->buffer_count++] = buffer.size_bytes;
  return true;
}

static bool hold_all(napi_env env, job *task, napi_value array, size_t count, size_t min_bytes, size_t max_bytes,
                     bool written) {
  if (!has_length(env, array, count)) return false;
  for (uint32_t index = 0; index < count; index++) {
    napi_value value;
    if (!succeeded(env, napi_get_element(env, array, index, &value))) return false;
    if (!hold(env, task, value, min_bytes, max_bytes, written)) return false;
  }
  return true;
}

// From the four arguments that encode and rebuild start with: kernelIndex, k, unitSizeBytes, matrix.
static bool get_coding(napi_env env, const napi_value *arguments, coding *code) {
  const kernel *kernels;
  const size_t kernel_count = supported_kernels(&kernels);
  uint64_t kernel_index, k, unit_bytes;
  span matrix;
  if (!get_count(env, arguments[0], 0, kernel_count - 1, &kernel_index) ||
      !get_count(env, arguments[1], 1, MAX_UNITS, &k) ||
      !get_count(env, arguments[2], TAG_BYTES + 1, MAX_UNIT_BYTES, &unit_bytes) ||
      !get_span(env, arguments[3], &matrix) ||
      !require(env, matrix.size_bytes % k == 0 && matrix.size_bytes / k <= MAX_UNITS, "The matrix has the wrong size.")) {
    return false;
  }
  code->combine = kernels[kernel_index].combine;
  code->columns = k;
  code->rows = matrix.size_bytes / k;
  code->payload_bytes = unit_bytes - TAG_BYTES;
  if (matrix.size_bytes) memcpy(code->matrix, matrix.bytes, matrix.size_bytes);
  return true;
}

// kernelIndex, k, unitSizeBytes, matrix, plain, unitKeys, units
static bool prepare_encode(napi_env env, const napi_value *arguments, job *task) {
  if (!get_coding(env, arguments, &task->code)) return false;
  const size_t k = task->code.columns, n = k + task->code.rows, payload_bytes = task->code.payload_bytes;
  return require(env, n <= MAX_UNITS, "A stripe has at most 64 units.") &&
         hold(env, task, arguments[4], 0, k * payload_bytes, false) && get_keys(env, arguments[5], n, task->keys) &&
         hold_all(env, task, arguments[6], n, payload_bytes + TAG_BYTES, payload_bytes + TAG_BYTES, true);
}

// unit, unitKey
static bool prepare_open(napi_env env, const napi_value *arguments, job *task) {
  return hold(env, task, arguments[0], 0, SIZE_MAX, true) && get_key(env, arguments[1], task->keys);
}

// kernelIndex, k, unitSizeBytes, matrix, known, wanted
static bool prepare_rebuild(napi_env env, const napi_value *arguments, job *task) {
  const coding *code = &task->code;
  return get_coding(env, arguments, &task->code) &&
         hold_all(env, task, arguments[4], code->columns, code->payload_bytes, SIZE_MAX, false) &&
         hold_all(env, task, arguments[5], code->rows, code->payload_bytes, SIZE_MAX, true);
}

static void release(napi_env env, job *task) {
  for (size_t index = 0; index < task->buffer_count; index++) napi_delete_reference(env, task->references[index]);
  if (task->work) napi_delete_async_work(env, task->work);
  OPENSSL_cleanse(task->keys, sizeof task->keys);
  free(task);
}

static void execute(napi_env env, void *data) {
  (void)env;
  job *task = data;
  uint8_t *const *buffers = task->buffers;
  switch (task->what) {
    case ENCODE: task->result = encode_stripe(&task->code, buffers[0], task->sizes_bytes[0], task->keys, buffers + 1); break;
    case OPEN: task->result = open_unit(buffers[0], task->sizes_bytes[0], task->keys); break;
    case REBUILD: rebuild_payloads(&task->code, buffers, buffers + task->code.columns); break;
  }
}

static void complete(napi_env env, napi_status status, void *data) {
  job *task = data;
  napi_value value = NULL, message = NULL;
  if (status != napi_ok || task->result == CIPHER_FAILED) {
    napi_create_string_utf8(env, CIPHER_FAILURE, NAPI_AUTO_LENGTH, &message);
    napi_create_error(env, NULL, message, &value);
    napi_reject_deferred(env, task->deferred, value);
  } else {
    if (task->what == OPEN) napi_get_boolean(env, task->result == DONE, &value);
    else napi_get_undefined(env, &value);
    napi_resolve_deferred(env, task->deferred, value);
  }
  release(env, task);
}

static napi_value start(napi_env env, napi_callback_info info, operation what,
                        bool (*prepare)(napi_env, const napi_value *, job *)) {
  napi_value arguments[MAX_ARGUMENTS], name, promise;
  job *task = calloc(1, sizeof *task);
  if (!require(env, task != NULL, "The codec is out of memory.")) return NULL;
  task->what = what;
  if (get_arguments(env, info, arguments) && prepare(env, arguments, task) &&
      succeeded(env, napi_create_string_latin1(env, "scarfs.codec", NAPI_AUTO_LENGTH, &name)) &&
      succeeded(env, napi_create_async_work(env, NULL, name, execute, complete, task, &task->work)) &&
      succeeded(env, napi_create_promise(env, &task->deferred, &promise))) {
    if (what == OPEN && task->sizes_bytes[0] <= MAX_OPENED_AT_ONCE_BYTES) {
      execute(env, task);
      complete(env, napi_ok, task);
      return promise;
    }
    if (succeeded(env, napi_queue_async_work(env, task->work))) return promise;
  }
  release(env, task);
  return NULL;
}

static napi_value call_encode(napi_env env, napi_callback_info info) { return start(env, info, ENCODE, prepare_encode); }
static napi_value call_open(napi_env env, napi_callback_info info) { return start(env, info, OPEN, prepare_open); }
static napi_value call_rebuild(napi_env env, napi_callback_info info) { return start(env, info, REBUILD, prepare_rebuild); }

// pieceKey, skipBytes, source, target
static napi_value call_mask(napi_env env, napi_callback_info info) {
  napi_value arguments[MAX_ARGUMENTS];
  contexts *own;
  span key, source, target;
  uint64_t skip_bytes;
  if (get_arguments(env, info, arguments) && succeeded(env, napi_get_instance_data(env, (void **)&own)) &&
      get_span(env, arguments[0], &key) && require(env, key.size_bytes == KEY_BYTES, "A key has the wrong length.") &&
      get_count(env, arguments[1], 0, MAX_SAFE_INTEGER, &skip_bytes) && get_span(env, arguments[2], &source) &&
      get_span(env, arguments[3], &target) &&
      require(env, source.size_bytes == target.size_bytes, "Source and target differ in length.") &&
      require(env, source.bytes == target.bytes || !overlap(source, target), "Two buffers overlap.") &&
      mask_piece(own->mask, key.bytes, skip_bytes, source.bytes, target.bytes, source.size_bytes) != DONE) {
    napi_throw_error(env, NULL, CIPHER_FAILURE);
  }
  return NULL;
}

// key, head, body, box
static napi_value call_seal(napi_env env, napi_callback_info info) {
  napi_value arguments[MAX_ARGUMENTS];
  contexts *own;
  span key, parts[2], box;
  if (get_arguments(env, info, arguments) && succeeded(env, napi_get_instance_data(env, (void **)&own)) &&
      get_span(env, arguments[0], &key) && require(env, key.size_bytes == KEY_BYTES, "A key has the wrong length.") &&
      get_span(env, arguments[1], &parts[0]) && get_span(env, arguments[2], &parts[1]) && get_span(env, arguments[3], &box) &&
      require(env, box.size_bytes == NONCE_BYTES + parts[0].size_bytes + parts[1].size_bytes + TAG_BYTES,
              "A buffer has the wrong length.") &&
      require(env, !overlap(parts[0], box) && !overlap(parts[1], box), "Two buffers overlap.") &&
      seal_box(own->box, key.bytes, parts, 2, box.bytes) != DONE) {
    napi_throw_error(env, NULL, CIPHER_FAILURE);
  }
  return NULL;
}

// key, message, mac
static napi_value call_mac(napi_env env, napi_callback_info info) {
  napi_value arguments[MAX_ARGUMENTS];
  contexts *own;
  span key, message, mac;
  if (get_arguments(env, info, arguments) && succeeded(env, napi_get_instance_data(env, (void **)&own)) &&
      get_span(env, arguments[0], &key) && get_span(env, arguments[1], &message) && get_span(env, arguments[2], &mac) &&
      require(env, mac.size_bytes == MAC_BYTES, "A buffer has the wrong length.") &&
      !compute_mac(own->mac, key.bytes, key.size_bytes, message.bytes, message.size_bytes, mac.bytes)) {
    napi_throw_error(env, NULL, "OpenSSL could not run HMAC-SHA-256.");
  }
  return NULL;
}

// Only a hint, so a refusal does not matter.
static napi_value call_prefer_huge_pages(napi_env env, napi_callback_info info) {
  napi_value arguments[MAX_ARGUMENTS];
  span memory;
  if (!get_arguments(env, info, arguments) || !get_span(env, arguments[0], &memory)) return NULL;
#ifdef MADV_HUGEPAGE
  const uintptr_t mask = HUGE_PAGE_BYTES - 1, start = ((uintptr_t)memory.bytes + mask) & ~mask;
  const uintptr_t end = ((uintptr_t)memory.bytes + memory.size_bytes) & ~mask;
  if (start < end) madvise((void *)start, end - start, MADV_HUGEPAGE);
#endif
  return NULL;
}

static void free_contexts(napi_env env, void *data, void *hint) {
  (void)env;
  (void)hint;
  contexts *own = data;
  EVP_CIPHER_CTX_free(own->mask);
  EVP_CIPHER_CTX_free(own->box);
  EVP_MAC_CTX_free(own->mac);
  free(own);
}

static bool list_kernels(napi_env env, napi_value *names) {
  const kernel *kernels;
  const size_t count = supported_kernels(&kernels);
  bool good = succeeded(env, napi_create_array(env, names));
  for (uint32_t index = 0; good && index < count; index++) {
    napi_value name;
    good = succeeded(env, napi_create_string_latin1(env, kernels[index].name, NAPI_AUTO_LENGTH, &name)) &&
           succeeded(env, napi_set_element(env, *names, index, name));
  }
  return good;
}

NAPI_MODULE_INIT() {
  napi_value names;
  contexts *own = malloc(sizeof *own);
  if (own) *own = (contexts){new_mask_context(), new_box_context(), new_mac_context()};
  if (!require(env, own && own->mask && own->box && own->mac, CIPHER_FAILURE) ||
      !succeeded(env, napi_set_instance_data(env, own, free_contexts, NULL)) || !list_kernels(env, &names)) {
    return NULL;
  }
  const napi_property_descriptor properties[] = {
      {.utf8name = "kernels", .value = names},      {.utf8name = "encode", .method = call_encode},
      {.utf8name = "open", .method = call_open},    {.utf8name = "rebuild", .method = call_rebuild},
      {.utf8name = "mask", .method = call_mask},    {.utf8name = "preferHugePages", .method = call_prefer_huge_pages},
      {.utf8name = "mac", .method = call_mac},      {.utf8name = "seal", .method = call_seal},
  };
  const size_t count = sizeof properties / sizeof *properties;
  return succeeded(env, napi_define_properties(env, exports, count, properties)) ? exports : NULL;
}
