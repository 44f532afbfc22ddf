/** A last close has no request that its handle hears of. A number from here, and none of the kernel's, stands for it. */
export const newCloseNumber = (): number => -Math.ceil(Math.random() * 2 ** 50);
