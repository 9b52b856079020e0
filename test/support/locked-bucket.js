import { createHash } from 'node:crypto';
import { once } from 'node:events';
import http from 'node:http';
import { buffer } from 'node:stream/consumers';

const PAGE_ENTRIES = 2;

/** A bucket with Object Lock: it keeps every version, with times in whole seconds, and wants a digest on each put. */
export async function startLockedBucket(t) {
  /** By key, oldest first. A deletion has no body. */
  const changes = new Map();
  const note = (key, body) =>
    changes.set(key, [...(changes.get(key) ?? []), { body, time: Math.floor(Date.now() / 1000) }]);
  const listVersions = (key, marker) => {
    const all = (changes.get(key) ?? []).map(({ body, time }, id) => {
      const kind = body ? 'Version' : 'DeleteMarker';
      return `<${kind}><Key>${key}</Key><VersionId>${id}</VersionId><LastModified>${new Date(1000 * time).toISOString()}</LastModified></${kind}>`;
    });
    const left = all.slice(0, marker === null ? undefined : Number(marker));
    const next = left.length - PAGE_ENTRIES;
    const more = `<IsTruncated>true</IsTruncated><NextKeyMarker>${key}</NextKeyMarker><NextVersionIdMarker>${next}</NextVersionIdMarker>`;
    return `<ListVersionsResult>${next > 0 ? more : ''}${left.slice(-PAGE_ENTRIES).reverse().join('')}</ListVersionsResult>`;
  };
  const server = http.createServer(async (request, response) => {
    const { pathname, searchParams: query } = new URL(request.url, 'http://127.0.0.1');
    const [key, body] = [pathname.replace(/^\/[^/]*\/?/, ''), await buffer(request).catch(() => null)];
    const refuse = (status, code) => response.writeHead(status).end(`<Error><Code>${code}</Code></Error>`);
    const found = changes.get(key)?.at(Number(query.get('versionId') ?? -1))?.body;
    if (body === null) return;
    if (request.method === 'PUT') {
      if (request.headers['content-md5'] !== createHash('md5').update(body).digest('base64'))
        refuse(400, 'InvalidRequest');
      else if (found && request.headers['if-none-match'] === '*') refuse(412, 'PreconditionFailed');
      else {
        note(key, body);
        response.setHeader('etag', '"any"').end();
      }
    } else if (request.method === 'DELETE') {
      note(key, null);
      response.writeHead(204).end();
    } else if (request.method === 'POST') {
      for (const [, one] of String(body).matchAll(/<Key>(.*?)</g)) note(one, null);
      response.end('<DeleteResult/>');
    } else if (query.has('versioning'))
      response.end('<VersioningConfiguration><Status>Enabled</Status></VersioningConfiguration>');
    else if (query.has('versions')) response.end(listVersions(query.get('prefix'), query.get('version-id-marker')));
    else if (query.has('list-type')) {
      const live = [...changes].filter(([, all]) => all.at(-1).body);
      const entries = live.map(
        ([one, all]) => `<Contents><Key>${one}</Key><Size>${all.at(-1).body.length}</Size></Contents>`,
      );
      response.end(`<ListBucketResult>${entries.join('')}</ListBucketResult>`);
    } else if (found) response.end(found);
    else refuse(404, 'NoSuchKey');
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.after(() => server.close().closeAllConnections());
  return {
    address: `s3://locked/pool?endpoint=http://127.0.0.1:${server.address().port}`,
    credentials: { accessKeyId: 'id', secretAccessKey: 'secret' },
    env: { AWS_ACCESS_KEY_ID: 'id', AWS_SECRET_ACCESS_KEY: 'secret' },
  };
}
