import { randomBytes } from 'node:crypto';
import { expect, test } from 'vitest';
import { MiB } from '../../lib/memory/bytes.ts';
import { pageForTest } from '../rig/chromium.ts';
import { digest, putCors } from '../rig/client.ts';
import { signForm } from '../rig/forms.ts';
import { useSystem } from '../rig/system.ts';

const system = useSystem({ nodes: 1 });

test('a page uploads by fetch and reads the answer, and by a form that leads back to it', {
  timeout: 120_000,
}, async () => {
  const { client, bucket, url } = system;
  const { page, origin } = await pageForTest();
  const also = [{ bucket }, ['starts-with', '$key', 'photos/'], ['content-length-range', 1, 10 * MiB]];
  const signed = (fields: Record<string, string>) =>
    signForm(bucket, { key: `photos/\${filename}`, ...fields }, { conditions: [fields], also });

  const uploadByFetch = (content: string) =>
    page.evaluate(
      ([action, fields, content]) => {
        const body = new FormData();
        for (const [name, value] of Object.entries(fields)) body.append(name, value);
        body.append('file', new File([content], 'note.txt'));
        return fetch(action, { method: 'POST', body }).then(
          (answer) => answer.text(),
          () => 'blocked',
        );
      },
      [`${url}/${bucket}`, signed({ success_action_status: '201' }), content],
    );
  await putCors(client, bucket, origin, ['PUT']);
  expect(await uploadByFetch('first')).toBe('blocked');
  await putCors(client, bucket, origin, ['POST']);
  expect(await uploadByFetch('second')).toContain('<Key>photos/note.txt</Key>');
  expect(await uploadByFetch('')).toContain('<Code>EntityTooSmall</Code>');
  expect((await client.get(`${bucket}/photos/note.txt`)).text).toBe('second');

  const inputs = Object.entries(signed({ success_action_redirect: `${origin}/done` })).map(
    ([name, value]) => `<input type="hidden" name="${name}" value="${value}">`,
  );
  await page.setContent(`
    <form action="${url}/${bucket}" method="post" enctype="multipart/form-data" accept-charset="utf-8">
      ${inputs.join('')}<input type="file" name="file"><input type="submit" name="submit" value="Upload">
    </form>`);
  const [name, buffer] = ['Grüße (1).jpg', randomBytes(9 * MiB)];
  await page.setInputFiles('[type=file]', { name, mimeType: 'image/jpeg', buffer });
  await page.click('[type=submit]');
  await page.waitForURL((shown) => shown.pathname !== '/');
  expect(page.url()).toContain(`${origin}/done?`);
  const stored = await client.get(`${bucket}/photos/${name}`);
  expect(digest(stored.body)).toBe(digest(buffer));
  const told = Object.fromEntries(new URL(page.url()).searchParams);
  expect(told).toEqual({ bucket, key: `photos/${name}`, etag: stored.headers.etag });
});
