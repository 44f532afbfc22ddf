/** The endpoint's certificate and bearer token. Their files are read again now and then, so they can be renewed. */
import { createHash, timingSafeEqual } from 'node:crypto';
import { readFile } from 'node:fs/promises';
import { createSecureContext } from 'node:tls';
import type { Logger } from 'pino';
import { messageOf } from '../vfs/errors.js';

const REREAD_MS = 2000;

export interface CredentialFiles {
  readonly metricsCert?: string;
  readonly metricsKey?: string;
  readonly metricsTokenFile?: string;
}

interface Tls {
  readonly cert: string;
  readonly key: string;
}

/** Digests have one length, so comparing them tells nothing of the token's. */
const digest = (token: string) => createHash('sha256').update(token).digest();

function read(file: string, what: string): Promise<string> {
  return readFile(file, 'utf8').catch((error: unknown) => {
    throw new Error(`cannot read ${what}: ${messageOf(error)}; name a file that the server's user can read`);
  });
}

async function readToken(file: string): Promise<Buffer> {
  const token = (await read(file, 'the token file')).trim();
  if (!/^[!-~]+$/.test(token))
    throw new Error(`${file} holds no token; put one word of ASCII in it, as openssl rand -hex 32 prints`);
  return digest(token);
}

async function readTls(certFile: string, keyFile: string, known?: Tls): Promise<Tls> {
  const tls = { cert: await read(certFile, 'the certificate'), key: await read(keyFile, 'the key') };
  if (tls.cert === known?.cert && tls.key === known.key) return known;
  try {
    // Node takes an empty one for none, and would then fail every handshake.
    if (!tls.cert || !tls.key) throw new Error('one is empty');
    createSecureContext(tls);
  } catch (error) {
    throw new Error(
      `cannot use ${certFile} with ${keyFile} (${messageOf(error)}); give a PEM certificate and its key, with no passphrase`,
    );
  }
  return tls;
}

export class Credentials {
  tls?: Tls;
  private token?: Buffer;

  private constructor(private readonly files: CredentialFiles) {}

  static async load(files: CredentialFiles): Promise<Credentials> {
    const credentials = new Credentials(files);
    await credentials.readToken();
    await credentials.readTls();
    return credentials;
  }

  admits(authorization = ''): boolean {
    const given = /^bearer +(\S+)$/i.exec(authorization)?.[1] ?? '';
    return !this.token || timingSafeEqual(this.token, digest(given));
  }

  /** A file that has become unusable changes nothing, and is logged once. Gives the function that ends the watch. */
  watch(renewed: (tls: Tls) => void, log: Logger): () => void {
    if (!this.tls && !this.token) return () => undefined;
    let complaint = '';
    const reread = async () => {
      const before = this.tls;
      const results = await Promise.allSettled([this.readToken(), this.readTls()]);
      if (this.tls && this.tls !== before) renewed(this.tls);
      const problem = results
        .flatMap((result) => (result.status === 'rejected' ? messageOf(result.reason) : []))
        .join('; ');
      if (problem && problem !== complaint) log.warn(`the endpoint keeps its earlier credentials: ${problem}`);
      complaint = problem;
      timer.refresh();
    };
    const timer = setTimeout(() => void reread(), REREAD_MS).unref();
    return () => clearTimeout(timer);
  }

  private async readToken(): Promise<void> {
    const { metricsTokenFile } = this.files;
    if (metricsTokenFile !== undefined) this.token = await readToken(metricsTokenFile);
  }

  private async readTls(): Promise<void> {
    const { metricsCert, metricsKey } = this.files;
    if (metricsCert !== undefined && metricsKey !== undefined)
      this.tls = await readTls(metricsCert, metricsKey, this.tls);
  }
}
