import { chmodSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { freePort } from '../../lib/net/address.ts';
import { launch, type Server } from './processes.ts';

/** nginx as a cache that checks nothing: one worker, sendfile, open files kept, no access log. */
export async function startNginx(upstream: string): Promise<Server> {
  const [port, folder] = [await freePort(), mkdtempSync(join(tmpdir(), 'nginx-'))];
  chmodSync(folder, 0o755);
  const temporary = ['client_body', 'proxy', 'fastcgi', 'uwsgi', 'scgi'].map(
    (kind) => `${kind}_temp_path ${folder}/${kind};`,
  );
  writeFileSync(
    `${folder}/nginx.conf`,
    `daemon off; worker_processes 1; worker_rlimit_nofile 16384; pid ${folder}/pid; error_log stderr error;
    events { worker_connections 1024; }
    http {
      access_log off; sendfile on; keepalive_requests 100000000; open_file_cache max=10000 inactive=1h;
      ${temporary.join(' ')}
      proxy_cache_path ${folder}/cache keys_zone=s3:16m inactive=1d;
      server {
        listen 127.0.0.1:${port};
        location / {
          proxy_pass ${upstream}; proxy_http_version 1.1; proxy_set_header Host $http_host;
          proxy_cache s3; proxy_cache_valid 200 1d; add_header X-Cache $upstream_cache_status;
        }
      }
    }`,
  );
  const master = await launch('nginx', ['-e', 'stderr', '-c', `${folder}/nginx.conf`], {}, port);
  master.once('exit', () => rmSync(folder, { recursive: true, force: true }));
  return { url: `http://127.0.0.1:${port}`, processes: [master] };
}
