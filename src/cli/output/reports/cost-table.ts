import type { Costs, Load } from '../../../plan/costs.js';
import { counted, formatSize } from '../figures.js';
import { print, printTable } from '../terminal.js';

const formatMoney = (money: number | undefined): string[] =>
  money === undefined ? [] : [money.toLocaleString('en-US', { minimumFractionDigits: 2, maximumFractionDigits: 2 })];

function rowOf(name: string, { gets, puts, downloadBytes, uploadBytes, money }: Load, stored = ''): string[] {
  const requests = [gets, puts].map((count) => count.toLocaleString('en-US'));
  return [name, ...requests, formatSize(downloadBytes), formatSize(uploadBytes), stored, ...formatMoney(money)];
}

export function printCosts({ stores, unitSizeBytes, storage, causes, total, deferredBytes }: Costs): void {
  const stored = formatSize(storage.sizeBytes);
  print(`A month on ${counted(stores, 'store')} together, with units of ${formatSize(unitSizeBytes)}:`);
  printTable(
    [
      ['', 'GETS', 'PUTS', 'DOWNLOAD', 'UPLOAD', 'STORED', ...(total.money === undefined ? [] : ['COST'])],
      ['storage', '', '', '', '', stored, ...formatMoney(storage.money)],
      ...Object.entries(causes).flatMap(([name, load]) => (load.gets + load.puts > 0 ? [rowOf(name, load)] : [])),
      rowOf('total', total, stored),
    ],
    [1, 2, 3, 4, 5, 6],
  );
  if (deferredBytes > 0)
    print(
      `The budget leaves ${formatSize(deferredBytes)} of what is read to be rekeyed, and paid for, in later months.`,
    );
}
