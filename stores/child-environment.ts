import { resolve } from 'node:path';

/** Those of Node, OpenSSL and rclone that name a file or a folder. */
const PATH_VARIABLES =
  /^(NODE_EXTRA_CA_CERTS|SSL_CERT_(FILE|DIR)|OPENSSL_CONF|RCLONE_(CONFIG|CA_CERT|CLIENT_(CERT|KEY)))$/;

/** The environment for a program that is started in another working directory, where it must mean the same. */
export function environmentForChild(env: NodeJS.ProcessEnv, unwanted?: RegExp): NodeJS.ProcessEnv {
  const kept = Object.entries(env).filter(([name]) => !unwanted?.test(name));
  return Object.fromEntries(
    kept.map(([name, value]) => [name, value && PATH_VARIABLES.test(name) ? resolve(value) : value]),
  );
}
