/** `make soak` sets THOROUGH and gets `full`. `make test` gets `quick`, so that it ends within a quarter of an hour. */
export const sized = (full, quick) => (process.env.THOROUGH ? full : quick);
