import { faultOf, StoreError, type StoreFault } from '../store.js';
import { codeOf, VANISHED, WRONG_LABEL } from './disk.js';

export type Access = 'read' | 'write';

function explain(code: string, folderPath: string, access: Access): [StoreFault, string] {
  switch (code) {
    case 'ENOENT':
      return ['unavailable', 'is missing. Attach its disk, or correct the path'];
    case 'ENOTDIR':
      return [
        'unavailable',
        `is not a folder. Correct the path or, if it is a table, give it as table://${folderPath}`,
      ];
    case WRONG_LABEL:
      return ['unavailable', 'no longer holds its label. Attach the right disk'];
    case VANISHED:
      return ['unavailable', 'lost units before they were durable. Check its disk'];
    case 'ENOSPC':
      return ['full', 'is full. Free some space on its disk'];
    case 'EDQUOT':
      return ['full', 'is over its quota. Free some space, or raise the quota'];
    case 'EROFS':
      return ['read-only', 'is on a read-only file system. Mount it for writing'];
    case 'EACCES':
    case 'EPERM':
      if (access === 'read') return ['unavailable', 'may not be read by this user. Correct its permissions'];
      return ['read-only', 'may not be written by this user. Correct its permissions'];
    default:
      return ['unavailable', `failed with ${code || 'an unknown error'}. Check its disk`];
  }
}

export function storeErrorOf(error: unknown, folderPath: string, access: Access): StoreError {
  if (error instanceof StoreError) return error;
  const [fault, what] = explain(codeOf(error), folderPath, access);
  return faultOf(fault, `The store ${folderPath}`, `${what}.`, { cause: error });
}
