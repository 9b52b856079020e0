// The system calls that the kernel driver needs and Node lacks. Failures are returned as negative errno values.
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <node_api.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/mount.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <unistd.h>
#include <uv.h>

#define FUSE_DEV_IOC_CLONE _IOR(229, 0, uint32_t)
#ifndef PR_SET_IO_FLUSHER
#define PR_SET_IO_FLUSHER 57
#endif

#define ARGUMENTS(count) \
  napi_value argv[count]; \
  size_t argc = count; \
  napi_get_cb_info(env, info, &argc, argv, NULL, NULL)

#define REQUIRE(condition) \
  if (!(condition)) { \
    napi_throw_type_error(env, NULL, "fuse addon: failed " #condition); \
    return NULL; \
  }

static napi_value integer(napi_env env, int32_t value) {
  napi_value result;
  napi_create_int32(env, value, &result);
  return result;
}

static bool get_int(napi_env env, napi_value value, int32_t *into) {
  return napi_get_value_int32(env, value, into) == napi_ok;
}

static bool get_text(napi_env env, napi_value value, char into[PATH_MAX]) {
  size_t length;
  return napi_get_value_string_utf8(env, value, NULL, 0, &length) == napi_ok && length < PATH_MAX &&
         napi_get_value_string_utf8(env, value, into, PATH_MAX, &length) == napi_ok;
}

static napi_value mount_fuse(napi_env env, napi_callback_info info) {
  ARGUMENTS(5);
  char source[PATH_MAX], target[PATH_MAX], type[PATH_MAX], data[PATH_MAX];
  int32_t flags;
  REQUIRE(get_text(env, argv[0], source) && get_text(env, argv[1], target) && get_text(env, argv[2], type));
  REQUIRE(get_int(env, argv[3], &flags) && get_text(env, argv[4], data));
  return integer(env, mount(source, target, type, flags, data) < 0 ? -errno : 0);
}

static napi_value page_bytes(napi_env env, napi_callback_info info) {
  (void)info;
  return integer(env, sysconf(_SC_PAGESIZE));
}

static void mark_this_thread(int signal) {
  (void)signal;
  int saved = errno;
  prctl(PR_SET_IO_FLUSHER, 1ul, 0ul, 0ul, 0ul);
  errno = saved;
}

// A thread can mark only itself, and Node runs no code of ours on most of them. So they are sent a signal.
static napi_value mark_io_flusher(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  int32_t thread;
  REQUIRE(get_int(env, argv[0], &thread));
  if (thread == syscall(SYS_gettid)) return integer(env, prctl(PR_SET_IO_FLUSHER, 1ul, 0ul, 0ul, 0ul) < 0 ? -errno : 0);
  struct sigaction action = {.sa_handler = mark_this_thread, .sa_flags = SA_RESTART};
  bool sent = sigaction(SIGURG, &action, NULL) == 0 && syscall(SYS_tgkill, getpid(), thread, SIGURG) == 0;
  return integer(env, sent ? 0 : -errno);
}

static napi_value socket_pair(napi_env env, napi_callback_info info) {
  (void)info;
  int ends[2];
  if (socketpair(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0, ends) < 0) return integer(env, -errno);
  napi_value result;
  napi_create_array(env, &result);
  for (int i = 0; i < 2; i++) napi_set_element(env, result, i, integer(env, ends[i]));
  return result;
}

static napi_value receive_descriptor(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  int32_t socket;
  REQUIRE(get_int(env, argv[0], &socket));
  char byte;
  struct iovec payload = {&byte, 1};
  _Alignas(struct cmsghdr) char control[CMSG_SPACE(sizeof(int))];
  struct msghdr message = {
      .msg_iov = &payload, .msg_iovlen = 1, .msg_control = control, .msg_controllen = sizeof control};
  if (recvmsg(socket, &message, MSG_DONTWAIT | MSG_CMSG_CLOEXEC) < 0) return integer(env, -errno);
  struct cmsghdr *header = CMSG_FIRSTHDR(&message);
  if (header == NULL || header->cmsg_type != SCM_RIGHTS) return integer(env, -EBADMSG);
  int fd;
  memcpy(&fd, CMSG_DATA(header), sizeof fd);
  return integer(env, fd);
}

static napi_value clone_device(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  int32_t original;
  REQUIRE(get_int(env, argv[0], &original));
  int fd = open("/dev/fuse", O_RDWR | O_CLOEXEC | O_NONBLOCK);
  if (fd >= 0 && ioctl(fd, FUSE_DEV_IOC_CLONE, &original) == 0) return integer(env, fd);
  int failure = -errno;
  if (fd >= 0) close(fd);
  return integer(env, failure);
}

static napi_value receive_request(napi_env env, napi_callback_info info) {
  ARGUMENTS(3);
  int32_t fd, spin_us;
  void *bytes;
  size_t capacity;
  REQUIRE(get_int(env, argv[0], &fd) && get_int(env, argv[2], &spin_us));
  REQUIRE(napi_get_buffer_info(env, argv[1], &bytes, &capacity) == napi_ok);
  // No sched_yield here: on a busy machine it gives away a whole time slice per request.
  uint64_t deadline_ns = 0;
  for (;;) {
    ssize_t length = read(fd, bytes, capacity);
    if (length >= 0) return integer(env, length);
    // ENOENT: the request was withdrawn while we took it.
    if (errno != EAGAIN && errno != EINTR && errno != ENOENT) return integer(env, -errno);
    uint64_t now_ns = uv_hrtime();
    if (deadline_ns == 0) deadline_ns = now_ns + spin_us * 1000ull;
    if (now_ns >= deadline_ns) return integer(env, 0);
  }
}

static napi_value send_reply(napi_env env, napi_callback_info info) {
  ARGUMENTS(3);
  int32_t fd, length;
  void *bytes;
  size_t capacity;
  REQUIRE(get_int(env, argv[0], &fd) && get_int(env, argv[2], &length));
  REQUIRE(napi_get_buffer_info(env, argv[1], &bytes, &capacity) == napi_ok && (size_t)length <= capacity);
  return integer(env, write(fd, bytes, length) < 0 ? -errno : 0);
}

typedef struct {
  uv_poll_t poll;
  napi_env env;
  napi_ref callback;
  napi_async_context context;
} watch_t;

static void on_readable(uv_poll_t *poll, int status, int events) {
  // An error means an unmount, which the callback learns from its next read.
  (void)status;
  (void)events;
  watch_t *watch = poll->data;
  napi_env env = watch->env;
  napi_handle_scope scope;
  napi_value callback, global, error;
  napi_open_handle_scope(env, &scope);
  napi_get_reference_value(env, watch->callback, &callback);
  napi_get_global(env, &global);
  if (napi_make_callback(env, watch->context, global, callback, 0, NULL, NULL) == napi_pending_exception) {
    napi_get_and_clear_last_exception(env, &error);
    napi_fatal_exception(env, error);
  }
  napi_close_handle_scope(env, scope);
}

static napi_value start_watch(napi_env env, napi_callback_info info) {
  ARGUMENTS(2);
  int32_t fd;
  uv_loop_t *loop;
  REQUIRE(get_int(env, argv[0], &fd) && napi_get_uv_event_loop(env, &loop) == napi_ok);
  watch_t *watch = calloc(1, sizeof *watch);
  REQUIRE(watch != NULL);
  // This also makes the descriptor non-blocking.
  int status = uv_poll_init(loop, &watch->poll, fd);
  if (status < 0) free(watch);
  REQUIRE(status == 0);
  napi_value name, result;
  napi_create_string_utf8(env, "fuse", NAPI_AUTO_LENGTH, &name);
  napi_async_init(env, NULL, name, &watch->context);
  napi_create_reference(env, argv[1], 1, &watch->callback);
  watch->env = env;
  watch->poll.data = watch;
  uv_poll_start(&watch->poll, UV_READABLE, on_readable);
  napi_create_external(env, watch, NULL, NULL, &result);
  return result;
}

static void on_closed(uv_handle_t *handle) {
  watch_t *watch = handle->data;
  napi_async_destroy(watch->env, watch->context);
  napi_delete_reference(watch->env, watch->callback);
  free(watch);
}

static napi_value stop_watch(napi_env env, napi_callback_info info) {
  ARGUMENTS(1);
  watch_t *watch;
  REQUIRE(napi_get_value_external(env, argv[0], (void **)&watch) == napi_ok);
  uv_close((uv_handle_t *)&watch->poll, on_closed);
  return NULL;
}

NAPI_MODULE_INIT() {
  const napi_property_descriptor functions[] = {
      {.utf8name = "mount", .method = mount_fuse},
      {.utf8name = "pageBytes", .method = page_bytes},
      {.utf8name = "markIoFlusher", .method = mark_io_flusher},
      {.utf8name = "socketPair", .method = socket_pair},
      {.utf8name = "receiveDescriptor", .method = receive_descriptor},
      {.utf8name = "cloneDevice", .method = clone_device},
      {.utf8name = "receive", .method = receive_request},
      {.utf8name = "send", .method = send_reply},
      {.utf8name = "startWatch", .method = start_watch},
      {.utf8name = "stopWatch", .method = stop_watch},
  };
  napi_define_properties(env, exports, sizeof functions / sizeof *functions, functions);
  return exports;
}
