"""Makes the system calls that Node lacks, from a process of its own: one JSON request and answer a line.

Strings hold one byte per character. Times are [seconds, nanoseconds].
"""
import ctypes, errno, fcntl, hashlib, json, mmap, os, random, socket, sys

libc = ctypes.CDLL(None, use_errno=True)
AT_FDCWD = -100
FOLLOW = 0x400


def checked(status):
    if status < 0:
        raise OSError(ctypes.get_errno(), "")


def stat(path):
    found = os.fstat(path) if isinstance(path, int) else os.lstat(path)
    fields = {name: getattr(found, "st_" + name) for name in "mode ino nlink uid gid rdev size blocks".split()}
    return fields | {name: divmod(getattr(found, f"st_{name}_ns"), 10**9) for name in ("atime", "mtime", "ctime")}


def utimens(path, atime, mtime):
    ns = tuple(seconds * 10**9 + rest for seconds, rest in (atime, mtime))
    os.utime(path, ns=ns, follow_symlinks=isinstance(path, int))


def map_write(fd, offset, data):
    with mmap.mmap(fd, 0) as mapped:
        mapped[offset : offset + len(data)] = data


def direct(call, fd, offset, data):
    with mmap.mmap(-1, len(data)) as aligned:
        aligned[:] = data
        return aligned[: call(fd, [aligned], offset)]


def bind(path):
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(path)


def start_in(folder):
    os.closerange(3, 256)
    os.umask(0o022)
    os.chdir(folder)


def become(uid, gid, groups=()):
    os.setgroups(groups)
    os.setgid(gid)
    os.setuid(uid)


def digest(fd, length, offset):
    data = os.pread(fd, length, offset)
    return [len(data), hashlib.sha256(data).hexdigest()]


def tree(path):
    """All that two file systems must agree on, by path."""
    found = stat(path)
    kind = found["mode"] >> 12
    node = {name: found[name] for name in ("mode", "nlink", "uid", "gid")}
    nodes = {path.decode("latin1"): node}
    if kind == 0o12:
        node["target"] = os.readlink(path)
    elif kind in (0o04, 0o10):
        node["xattrs"] = [[name, os.getxattr(path, name)] for name in sorted(os.listxattr(path))]
    if kind == 0o10:
        with open(path, "rb") as file:
            node["content"] = digest(file.fileno(), found["size"] + 1, 0)
    if kind == 0o04:
        del node["nlink"]  # Not every local file system counts subfolders.
        for name in os.listdir(path):
            nodes |= tree(path + b"/" + name)
    return nodes


CALLS = {
    "stat": stat,
    "utimens": utimens,
    "bind": bind,
    "startIn": start_in,
    "become": become,
    "digest": digest,
    "tree": tree,
    "mapWrite": map_write,
    "linkOpen": lambda fd, path: checked(libc.linkat(AT_FDCWD, b"/proc/self/fd/%d" % fd, AT_FDCWD, path, FOLLOW)),
    "enterUserNamespace": lambda: checked(libc.unshare(0x10000000)),
    "constant": lambda name: getattr(os, name.decode()),
    "listdir": lambda path: sorted(os.listdir(path)),
    "listxattr": lambda path: sorted(os.listxattr(path)),
    "getxattrInto": lambda path, name, room: checked(libc.getxattr(path, name, bytes(room), ctypes.c_size_t(room))),
    "rename2": lambda old, new, flags: checked(libc.renameat2(AT_FDCWD, old, AT_FDCWD, new, flags)),
    "fallocate": lambda fd, mode, *span: checked(libc.fallocate(fd, mode, *map(ctypes.c_int64, span))),
    "writeRandom": lambda fd, seed, length, offset: os.pwrite(fd, random.Random(seed).randbytes(length), offset),
    "writeDirect": lambda fd, offset, data: len(direct(os.pwritev, fd, offset, data)),
    "readDirect": lambda fd, offset, length: direct(os.preadv, fd, offset, bytes(length)),
    "flock": lambda fd: fcntl.flock(fd, fcntl.LOCK_EX | fcntl.LOCK_NB),
    "lockRange": lambda fd, start, length: fcntl.lockf(fd, fcntl.LOCK_EX | fcntl.LOCK_NB, length, start),
}

for line in sys.stdin:
    name, *args = json.loads(line)
    args = [arg.encode("latin1") if isinstance(arg, str) else arg for arg in args]
    try:
        answer = {"value": (CALLS.get(name) or getattr(os, name))(*args)}
    except OSError as error:
        answer = {"code": errno.errorcode[error.errno]}
    print(json.dumps(answer, default=lambda data: data.decode("latin1")), flush=True)
