/* run(operation, folder, label, names, units, device): a promise of what disk_run gives, from the thread pool. */
#include <errno.h>
#include <node_api.h>
#include <stdbool.h>
#include <stdlib.h>

#include "disk.h"

struct job {
  struct request request;
  int64_t result;
  napi_ref label, units[MAX_UNITS_PER_CALL];
  napi_deferred deferred;
  napi_async_work work;
};

/* The copy ends in three zero bytes, so that a list of names is always terminated. */
static bool copy_string(napi_env env, napi_value value, char **copy) {
  size_t size;
  return napi_get_value_string_utf8(env, value, NULL, 0, &size) == napi_ok && (*copy = calloc(size + 3, 1)) &&
         napi_get_value_string_utf8(env, value, *copy, size + 1, NULL) == napi_ok;
}

static bool hold_buffer(napi_env env, napi_value value, struct bytes *bytes, napi_ref *hold) {
  bool is_buffer = false;
  return napi_is_buffer(env, value, &is_buffer) == napi_ok && is_buffer &&
         napi_get_buffer_info(env, value, (void **)&bytes->start, &bytes->size) == napi_ok &&
         napi_create_reference(env, value, 1, hold) == napi_ok;
}

static bool hold_units(napi_env env, napi_value array, struct job *job) {
  uint32_t *count = &job->request.unit_count;
  bool good = napi_get_array_length(env, array, count) == napi_ok && *count <= MAX_UNITS_PER_CALL;
  for (uint32_t index = 0; good && index < *count; index++) {
    napi_value unit;
    good = napi_get_element(env, array, index, &unit) == napi_ok &&
           hold_buffer(env, unit, &job->request.units[index], &job->units[index]);
  }
  return good;
}

static void release(napi_env env, struct job *job) {
  if (job->label) napi_delete_reference(env, job->label);
  for (size_t index = 0; index < MAX_UNITS_PER_CALL && job->units[index]; index++) {
    napi_delete_reference(env, job->units[index]);
  }
  if (job->work) napi_delete_async_work(env, job->work);
  free(job->request.folder);
  free(job->request.names);
  free(job);
}

static void execute(napi_env env, void *data) {
  (void)env;
  struct job *job = data;
  job->result = disk_run(&job->request);
}

static void complete(napi_env env, napi_status status, void *data) {
  struct job *job = data;
  napi_value result;
  if (napi_create_int64(env, status == napi_ok ? job->result : -ECANCELED, &result) == napi_ok) {
    napi_resolve_deferred(env, job->deferred, result);
  }
  release(env, job);
}

static bool read_arguments(napi_env env, napi_callback_info info, struct job *job) {
  napi_value values[6];
  size_t count = 6;
  struct request *request = &job->request;
  return napi_get_cb_info(env, info, &count, values, NULL, NULL) == napi_ok &&
         napi_get_value_uint32(env, values[0], &request->operation) == napi_ok &&
         request->operation < OPERATION_COUNT && copy_string(env, values[1], &request->folder) &&
         hold_buffer(env, values[2], &request->label, &job->label) && copy_string(env, values[3], &request->names) &&
         hold_units(env, values[4], job) &&
         napi_get_value_int64(env, values[5], &request->device) == napi_ok;
}

static napi_value run(napi_env env, napi_callback_info info) {
  struct job *job = calloc(1, sizeof *job);
  napi_value name, promise;
  if (job && read_arguments(env, info, job) &&
      napi_create_string_latin1(env, "scarfs disk", NAPI_AUTO_LENGTH, &name) == napi_ok &&
      napi_create_async_work(env, NULL, name, execute, complete, job, &job->work) == napi_ok &&
      napi_create_promise(env, &job->deferred, &promise) == napi_ok &&
      napi_queue_async_work(env, job->work) == napi_ok) {
    return promise;
  }
  if (job) release(env, job);
  napi_throw_type_error(env, NULL, "The disk addon was given bad arguments, or is out of memory.");
  return NULL;
}

NAPI_MODULE_INIT() {
  napi_property_descriptor function = {.utf8name = "run", .method = run};
  return napi_define_properties(env, exports, 1, &function) == napi_ok ? exports : NULL;
}
