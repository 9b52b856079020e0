import assert from 'node:assert/strict';
import { mkdirSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { it } from 'node:test';
import fc from 'fast-check';
import { parseBucketAddress } from '../../dist/stores/s3/bucket-address.js';
import { findS3Credentials } from '../../dist/stores/s3/credentials.js';
import { rootOf, textOf } from '../../dist/stores/s3/xml.js';

it('an S3 address gives prefix, endpoint, region and style', () => {
  for (const [address, ...expected] of [
    ['s3://abc', '', 'https://s3.us-east-1.amazonaws.com', 'us-east-1', false],
    ['s3://a.c//x/y%20z/?region=eu-west-1', 'x/y z/', 'https://s3.eu-west-1.amazonaws.com', 'eu-west-1', true],
    ['s3://abc?endpoint=s3.us-west-4.backblazeb2.com', '', 'https://s3.us-west-4.backblazeb2.com', 'us-west-4', true],
    [
      's3://abc?endpoint=a.r2.cloudflarestorage.com&pathStyle=0',
      '',
      'https://a.r2.cloudflarestorage.com',
      'auto',
      false,
    ],
    ['s3://abc/x?endpoint=http://[::1]:9000/', 'x/', 'http://[::1]:9000', 'us-east-1', true],
  ]) {
    const { prefix, endpoint, region, pathStyle } = parseBucketAddress(address);
    assert.deepEqual([prefix, endpoint.origin, region, pathStyle], expected);
  }
});

it('a bad S3 address is refused, and not quoted', () => {
  for (const [address, reason] of [
    ['s3://', /bucket name/],
    ['s3://Bucket', /bucket name/],
    ['s3://key:hush/hush@bucket', /may not hold a key/],
    ['s3://abc?secret=hush', /unknown option/],
    ['s3://abc?endpoint=https://key:hush@host', /bad endpoint/],
    ['s3://abc?endpoint=https://host/bucket', /bad endpoint/],
    ['s3://abc?endpoint=', /one value/],
    ['s3://abc/../x', /prefix/],
    ['s3://abc/100%', /stray %/],
    ['s3://abc?region=a.b/', /bad region/],
    ['s3://abc?pathStyle=maybe', /pathStyle/],
    ['s3://abc?timeout=-1', /timeout/],
  ]) {
    const check = ({ fault, message }) => fault === 'refused' && reason.test(message) && !message.includes('hush');
    assert.throws(() => parseBucketAddress(address), check, address);
  }
});

it('credentials come from a named profile, else the variables, else the default profile', async (t) => {
  const HOME = mkdtempSync(join(tmpdir(), 'scarfs-aws-'));
  t.after(() => rmSync(HOME, { recursive: true }));
  const find = async (options, env) =>
    Object.values((await findS3Credentials(`s3://abc${options}`, { HOME, ...env })) ?? {});
  assert.equal(await findS3Credentials('s3://abc', { HOME, AWS_ACCESS_KEY_ID: 'half' }), null);

  const keys = (name) => `aws_access_key_id = ${name}\r\naws_secret_access_key=s+/${name}= # note\r\n`;
  mkdirSync(join(HOME, '.aws'));
  writeFileSync(join(HOME, '.aws/credentials'), `\ufeff[default]\r\n${keys('d')}[b2]\n${keys('b')}aws_session_token=t`);
  writeFileSync(join(HOME, '.aws/config'), `[profile r2]\n${keys('r')}`);
  const variables = { AWS_ACCESS_KEY_ID: 'v', AWS_SECRET_ACCESS_KEY: 'w' };
  assert.deepEqual(await find('', variables), ['v', 'w']);
  assert.deepEqual(await find('', {}), ['d', 's+/d=']);
  assert.deepEqual(await find('?profile=b2', variables), ['b', 's+/b=', 't']);
  assert.deepEqual(await find('', { AWS_PROFILE: 'r2' }), ['r', 's+/r=']);
  assert.deepEqual(await find('?profile=other', variables), []);
});

it('altered XML gives text or nothing', () => {
  const good = '<?xml version="1.0"?><Error xmlns="x"><Code>No&amp;&#83;uch</Code></Error>';
  const codeIn = (text) => textOf(rootOf(Buffer.from(text), 'Error'), 'Code');
  assert.equal(codeIn(good), 'No&Such');
  assert.equal(codeIn('<!DOCTYPE a [<!ENTITY b "c">]><Error><Code>&b;</Code></Error>'), '');
  assert.equal(codeIn('<Error>'.repeat(9000)), '');
  const alter = (at, cut, text) => typeof codeIn(good.slice(0, at) + text + good.slice(at + cut)) === 'string';
  fc.assert(fc.property(fc.nat(good.length), fc.nat(30), fc.string(), alter), { seed: 5, numRuns: 300 });
});
