/** How a long piece of work reports, and is stopped. */

export interface Progress {
  task: string;
  done: number;
  total: number;
  unit: 'bytes' | 'stripes' | 'stores' | 'files';
}

export interface Job {
  onProgress?: (progress: Progress) => void;
  signal?: AbortSignal;
}
