import t from 'tap';
import { PageShadow } from '../../dist/drivers/kernel/page-shadow.js';

for (const page of [4 << 10, 16 << 10, 64 << 10]) {
  t.test(`a page of ${page} bytes is written back without the zeros that stand for appended bytes`, async (t) => {
    for (const size of [100, 4096, page - 1, page + 5000]) {
      const shadow = new PageShadow(false, page);
      const start = size - (size % page);
      shadow.appended(size);
      shadow.appended(size + 1);
      const mapped = Buffer.alloc(page).fill('old', 0, size - start);
      t.same(shadow.changes(start, mapped), size > start ? [[0, size - start]] : [], `after ${size} bytes`);
      mapped[page - 1] = 1;
      t.same(shadow.changes(start, mapped).at(-1)[1], page, 'but with what a program puts there');
      shadow.filled(start, page, mapped);
      t.same(shadow.changes(start, mapped), [[0, page]], 'and whole once the kernel has read it again');
    }
  });
}
