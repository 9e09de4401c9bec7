import type { HttpResponse, WriteChunk } from './message.ts';

export interface Ending {
  /** Of the body, as far as it was sent. */
  bytes: number;
  complete: boolean;
}

/** Calls `ended` once a streamed body has been sent or cut, and at once for any other. */
export function whenSent<Response extends HttpResponse>(response: Response, ended: (ending: Ending) => void): Response {
  const { body } = response;
  if (typeof body !== 'function') {
    ended({ bytes: body?.length ?? 0, complete: true });
    return response;
  }
  return {
    ...response,
    async body(write: WriteChunk): Promise<void> {
      const ending = { bytes: 0, complete: false };
      try {
        await body(async (chunk) => {
          await write(chunk);
          ending.bytes += chunk.length;
        });
        ending.complete = true;
      } finally {
        ended(ending);
      }
    },
  };
}
