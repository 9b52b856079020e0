import { once } from 'node:events';
import http from 'node:http';
import { buffer } from 'node:stream/consumers';

/**
 * As much of S3 as a store uses, for tests of what stands in front of a server. It checks no signature, and costs a
 * hundredth of what Swift does. `objects` goes by `/BUCKET/KEY`.
 */
export async function startMemoryBucket() {
  const objects = new Map();
  const server = http.createServer(async (request, response) => {
    const { pathname, searchParams } = new URL(request.url, 'http://127.0.0.1');
    const body = await buffer(request).catch(() => null);
    if (body === null) return;
    if (request.method === 'PUT') {
      objects.set(pathname, body);
      response.setHeader('etag', '"any"').end();
    } else if (request.method === 'DELETE') {
      objects.delete(pathname);
      response.writeHead(204).end();
    } else if (request.method === 'POST') {
      for (const [, key] of String(body).matchAll(/<Key>(.*?)</g)) objects.delete(`${pathname}/${key}`);
      response.end('<DeleteResult/>');
    } else if (searchParams.has('versioning')) response.end('<VersioningConfiguration/>');
    else if (searchParams.has('list-type')) {
      const keys = [...objects.keys()].map(
        (path) => `<Contents><Key>${path.slice(pathname.length + 1)}</Key></Contents>`,
      );
      response.end(`<ListBucketResult>${keys.join('')}</ListBucketResult>`);
    } else if (objects.has(pathname)) response.end(objects.get(pathname));
    else response.writeHead(404).end('<Error><Code>NoSuchKey</Code></Error>');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    port: server.address().port,
    objects,
    close() {
      server.close();
      server.closeAllConnections();
    },
  };
}
