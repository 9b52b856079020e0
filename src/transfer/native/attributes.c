/*
 * The calls on local files that Node lacks or makes too slowly, from the thread pool. None follows a symlink.
 * run(operation, path, name, data, a, b, c, d): a promise of the call's result, or of minus errno.
 */
#define _GNU_SOURCE
#define _FILE_OFFSET_BITS 64
#include <errno.h>
#include <fcntl.h>
#include <node_api.h>
#include <stdbool.h>
#include <stdlib.h>
#include <string.h>
#include <sys/stat.h>
#include <sys/xattr.h>
#include <unistd.h>

#include "batch.h"

/* These numbers are repeated in system.ts. */
enum { LIST_XATTRS, GET_XATTR, SET_XATTR, REMOVE_XATTR, SET_TIMES, MAKE_NODE, FIND_DATA, FIND_HOLE };
enum { LOOK_AT_ALL = FIND_HOLE + 1, READ_ALL, WRITE_ALL };

struct job {
  uint32_t operation;
  char *path, *name;
  void *data;
  size_t size;
  int64_t numbers[4], result;
  napi_ref hold;
  napi_deferred deferred;
  napi_async_work work;
};

static int64_t call(const struct job *job) {
  const int64_t *numbers = job->numbers;
  const struct timespec times[2] = {{.tv_sec = numbers[0], .tv_nsec = numbers[1]},
                                    {.tv_sec = numbers[2], .tv_nsec = numbers[3]}};
  switch (job->operation) {
  case LIST_XATTRS: return llistxattr(job->path, job->data, job->size);
  case GET_XATTR: return lgetxattr(job->path, job->name, job->data, job->size);
  case SET_XATTR: return lsetxattr(job->path, job->name, job->data, job->size, 0);
  case REMOVE_XATTR: return lremovexattr(job->path, job->name);
  case SET_TIMES: return utimensat(AT_FDCWD, job->path, times, AT_SYMLINK_NOFOLLOW);
  case MAKE_NODE: return mknod(job->path, (mode_t)numbers[0], (dev_t)numbers[1]);
  case FIND_DATA: return lseek((int)numbers[0], numbers[1], SEEK_DATA);
  case FIND_HOLE: return lseek((int)numbers[0], numbers[1], SEEK_HOLE);
  case LOOK_AT_ALL: return look_at_all(job->data, job->size, numbers[0], numbers[1]);
  case READ_ALL: return read_all(job->data, job->size, numbers[0]);
  case WRITE_ALL: return write_all(job->data, job->size, numbers[0], numbers[1]);
  }
  errno = EINVAL;
  return -1;
}

static void execute(napi_env env, void *data) {
  (void)env;
  struct job *job = data;
  do job->result = call(job);
  while (job->result < 0 && errno == EINTR);
  if (job->result < 0) job->result = -errno;
}

static void release(napi_env env, struct job *job) {
  if (job->hold) napi_delete_reference(env, job->hold);
  if (job->work) napi_delete_async_work(env, job->work);
  free(job->path);
  free(job->name);
  free(job);
}

static void complete(napi_env env, napi_status status, void *data) {
  struct job *job = data;
  napi_value result;
  if (napi_create_int64(env, status == napi_ok ? job->result : -ECANCELED, &result) == napi_ok) {
    napi_resolve_deferred(env, job->deferred, result);
  }
  release(env, job);
}

static bool view(napi_env env, napi_value value, void **start, size_t *size) {
  bool is_buffer = false;
  return napi_is_buffer(env, value, &is_buffer) == napi_ok && is_buffer &&
         napi_get_buffer_info(env, value, start, size) == napi_ok;
}

/* A zero byte is refused, since it would make the call act on another name. */
static bool copy_name(napi_env env, napi_value value, char **copy) {
  void *start;
  size_t size;
  if (!view(env, value, &start, &size) || (size > 0 && memchr(start, 0, size))) return false;
  return (*copy = strndup(size > 0 ? start : "", size)) != NULL;
}

static bool read_arguments(napi_env env, napi_callback_info info, struct job *job) {
  napi_value values[8];
  size_t count = 8;
  if (napi_get_cb_info(env, info, &count, values, NULL, NULL) != napi_ok || count < 4 || count > 8) return false;
  for (size_t index = 4; index < count; index++) {
    if (napi_get_value_int64(env, values[index], &job->numbers[index - 4]) != napi_ok) return false;
  }
  return napi_get_value_uint32(env, values[0], &job->operation) == napi_ok && copy_name(env, values[1], &job->path) &&
         copy_name(env, values[2], &job->name) && view(env, values[3], &job->data, &job->size) &&
         napi_create_reference(env, values[3], 1, &job->hold) == napi_ok;
}

static napi_value run(napi_env env, napi_callback_info info) {
  struct job *job = calloc(1, sizeof *job);
  napi_value name, promise;
  if (job && read_arguments(env, info, job) &&
      napi_create_string_latin1(env, "scarfs attributes", NAPI_AUTO_LENGTH, &name) == napi_ok &&
      napi_create_async_work(env, NULL, name, execute, complete, job, &job->work) == napi_ok &&
      napi_create_promise(env, &job->deferred, &promise) == napi_ok &&
      napi_queue_async_work(env, job->work) == napi_ok) {
    return promise;
  }
  if (job) release(env, job);
  napi_throw_type_error(env, NULL, "The attributes addon was given bad arguments, or is out of memory.");
  return NULL;
}

NAPI_MODULE_INIT() {
  napi_property_descriptor function = {.utf8name = "run", .method = run};
  return napi_define_properties(env, exports, 1, &function) == napi_ok ? exports : NULL;
}
