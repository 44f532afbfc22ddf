;; Counts line endings and CSV records with 128-bit vector instructions.
(module
  ;; One block of a file. SCAN_BLOCK in scanner.ts is the same size.
  (memory (export "memory") 4 4)

  ;; How often $byte occurs from $at up to $end.
  (func (export "count8") (param $at i32) (param $end i32) (param $byte i32) (result i32)
    (local $needle v128) (local $hits v128) (local $sums v128) (local $count i32)
    (local.set $needle (i8x16.splat (local.get $byte)))
    (block $vectors_done
      (loop $vectors
        (br_if $vectors_done (i32.gt_u (i32.add (local.get $at) (i32.const 64)) (local.get $end)))
        ;; A lane that matches is -1, so each lane of $hits is 0 to -4.
        (local.set $hits
          (i8x16.add
            (i8x16.add
              (i8x16.eq (v128.load offset=0 (local.get $at)) (local.get $needle))
              (i8x16.eq (v128.load offset=16 (local.get $at)) (local.get $needle)))
            (i8x16.add
              (i8x16.eq (v128.load offset=32 (local.get $at)) (local.get $needle))
              (i8x16.eq (v128.load offset=48 (local.get $at)) (local.get $needle)))))
        ;; A block has 4096 rounds that add at most 8 each, which 16 bits can hold.
        (local.set $sums (i16x8.sub (local.get $sums) (i16x8.extadd_pairwise_i8x16_s (local.get $hits))))
        (local.set $at (i32.add (local.get $at) (i32.const 64)))
        (br $vectors)))
    (local.set $count (call $total (local.get $sums)))
    (block $rest_done
      (loop $rest
        (br_if $rest_done (i32.ge_u (local.get $at) (local.get $end)))
        (local.set $count (i32.add (local.get $count) (i32.eq (i32.load8_u (local.get $at)) (local.get $byte))))
        (local.set $at (i32.add (local.get $at) (i32.const 1)))
        (br $rest)))
    (local.get $count))

  ;; How often the 16-bit $unit occurs from $at up to $end, which are both even.
  (func (export "count16") (param $at i32) (param $end i32) (param $unit i32) (result i32)
    (local $needle v128) (local $sums v128) (local $count i32)
    (local.set $needle (i16x8.splat (local.get $unit)))
    (block $vectors_done
      (loop $vectors
        (br_if $vectors_done (i32.gt_u (i32.add (local.get $at) (i32.const 16)) (local.get $end)))
        (local.set $sums (i16x8.sub (local.get $sums) (i16x8.eq (v128.load (local.get $at)) (local.get $needle))))
        (local.set $at (i32.add (local.get $at) (i32.const 16)))
        (br $vectors)))
    (local.set $count (call $total (local.get $sums)))
    (block $rest_done
      (loop $rest
        (br_if $rest_done (i32.ge_u (local.get $at) (local.get $end)))
        (local.set $count (i32.add (local.get $count) (i32.eq (i32.load16_u (local.get $at)) (local.get $unit))))
        (local.set $at (i32.add (local.get $at) (i32.const 2)))
        (br $rest)))
    (local.get $count))

  ;; Turns the UTF-16 up to $end into one byte for each unit, in place. Only ASCII keeps its value.
  (func (export "narrow") (param $end i32) (param $big_endian i32)
    (local $at i32) (local $units v128)
    (loop $vectors
      (local.set $units (v128.load (local.get $at)))
      (if (local.get $big_endian)
        (then (local.set $units
          (v128.or (i16x8.shl (local.get $units) (i32.const 8)) (i16x8.shr_u (local.get $units) (i32.const 8))))))
      (v128.store64_lane 0
        (i32.shr_u (local.get $at) (i32.const 1))
        (i8x16.narrow_i16x8_u (local.get $units) (local.get $units)))
      (br_if $vectors (i32.lt_u (local.tee $at (i32.add (local.get $at) (i32.const 16))) (local.get $end)))))

  ;; Counts the CSV records that start from $at, a multiple of 64, up to $end. It must agree with csv.ts.
  ;;
  ;; $state describes the byte before $at:
  ;;   1 it is inside quotes      2 a cell starts after it, or only spaces have come since
  ;;   4 it is a closing quote    8 it is an LF outside quotes     16 it is a CR outside quotes
  ;; The result is 32 times the count, plus the state at $end. If the $nth record starts on the way, the result
  ;; is -1 less its offset.
  ;;
  ;; Each round takes 64 bytes, and each i64 has one bit for each of them, the lowest for the first.
  (func (export "records")
    (param $at i32) (param $end i32) (param $separator i32) (param $state i32) (param $nth i32) (result i32)
    (local $a v128) (local $b v128) (local $c v128) (local $d v128) (local $separators v128)
    (local $quotes i64) (local $lf i64) (local $cr i64) (local $breaks i64) (local $spaces i64) (local $fresh i64)
    (local $inside i64) (local $closing i64) (local $stray i64) (local $starts i64) (local $valid i64) (local $last i64)
    (local $was_inside i64) (local $was_break i64) (local $was_closing i64) (local $was_lf i64) (local $was_cr i64)
    (local $count i32) (local $found i32)
    (local.set $separators (i8x16.splat (local.get $separator)))
    (local.set $was_inside (i64.extend_i32_u (i32.and (i32.shr_u (local.get $state) (i32.const 0)) (i32.const 1))))
    (local.set $was_break (i64.extend_i32_u (i32.and (i32.shr_u (local.get $state) (i32.const 1)) (i32.const 1))))
    (local.set $was_closing (i64.extend_i32_u (i32.and (i32.shr_u (local.get $state) (i32.const 2)) (i32.const 1))))
    (local.set $was_lf (i64.extend_i32_u (i32.and (i32.shr_u (local.get $state) (i32.const 3)) (i32.const 1))))
    (local.set $was_cr (i64.extend_i32_u (i32.and (i32.shr_u (local.get $state) (i32.const 4)) (i32.const 1))))
    (local.set $last (i64.const 63))
    (local.set $valid (i64.const -1))
    (block $done
      (loop $rounds
        (br_if $done (i32.ge_u (local.get $at) (local.get $end)))
        (if (i32.lt_u (i32.sub (local.get $end) (local.get $at)) (i32.const 64))
          (then
            (local.set $last (i64.extend_i32_u (i32.sub (i32.sub (local.get $end) (local.get $at)) (i32.const 1))))
            (local.set $valid (i64.shr_u (i64.const -1) (i64.sub (i64.const 63) (local.get $last))))))
        (local.set $a (v128.load offset=0 (local.get $at)))
        (local.set $b (v128.load offset=16 (local.get $at)))
        (local.set $c (v128.load offset=32 (local.get $at)))
        (local.set $d (v128.load offset=48 (local.get $at)))
        (local.set $quotes
          (call $matches (local.get $a) (local.get $b) (local.get $c) (local.get $d) (i8x16.splat (i32.const 0x22))))
        (local.set $lf
          (call $matches (local.get $a) (local.get $b) (local.get $c) (local.get $d) (i8x16.splat (i32.const 0x0a))))
        (local.set $cr
          (call $matches (local.get $a) (local.get $b) (local.get $c) (local.get $d) (i8x16.splat (i32.const 0x0d))))
        (local.set $spaces
          (call $matches (local.get $a) (local.get $b) (local.get $c) (local.get $d) (i8x16.splat (i32.const 0x20))))
        (local.set $breaks
          (call $matches (local.get $a) (local.get $b) (local.get $c) (local.get $d) (local.get $separators)))
        (local.set $breaks (i64.or (local.get $breaks) (i64.or (local.get $lf) (local.get $cr))))

        ;; Where a quote may open a cell: after a break, and on through spaces, along which an addition carries.
        (local.set $fresh (i64.or (i64.shl (local.get $breaks) (i64.const 1)) (local.get $was_break)))
        (local.set $fresh
          (i64.or (local.get $fresh)
            (i64.xor (local.get $spaces) (i64.add (local.get $spaces) (i64.and (local.get $spaces) (local.get $fresh))))))

        ;; Take every quote to open or close. The first that opens where none may is text: drop it, and try again.
        (local.set $inside (i64.sub (i64.const 0) (local.get $was_inside)))
        (local.set $closing (i64.const 0))
        (if (i64.ne (local.get $quotes) (i64.const 0))
          (then
            (local.set $inside (i64.xor (local.get $quotes) (local.get $was_inside)))
            (local.set $inside (i64.xor (local.get $inside) (i64.shl (local.get $inside) (i64.const 1))))
            (local.set $inside (i64.xor (local.get $inside) (i64.shl (local.get $inside) (i64.const 2))))
            (local.set $inside (i64.xor (local.get $inside) (i64.shl (local.get $inside) (i64.const 4))))
            (local.set $inside (i64.xor (local.get $inside) (i64.shl (local.get $inside) (i64.const 8))))
            (local.set $inside (i64.xor (local.get $inside) (i64.shl (local.get $inside) (i64.const 16))))
            (local.set $inside (i64.xor (local.get $inside) (i64.shl (local.get $inside) (i64.const 32))))
            (loop $strays
              (local.set $closing (i64.and (local.get $quotes) (i64.xor (local.get $inside) (i64.const -1))))
              (local.set $stray
                (i64.and (i64.and (local.get $quotes) (local.get $inside))
                  (i64.xor (i64.const -1)
                    (i64.or (local.get $fresh)
                      (i64.or (i64.shl (local.get $closing) (i64.const 1)) (local.get $was_closing))))))
              (if (i64.ne (local.get $stray) (i64.const 0))
                (then
                  (local.set $stray (i64.and (local.get $stray) (i64.sub (i64.const 0) (local.get $stray))))
                  (local.set $quotes (i64.xor (local.get $quotes) (local.get $stray)))
                  (local.set $inside (i64.xor (local.get $inside) (i64.sub (i64.const 0) (local.get $stray))))
                  (br $strays))))))

        ;; A record starts after an LF, and after a CR that no LF follows.
        (local.set $starts (i64.xor (local.get $lf) (i64.const -1)))
        (local.set $lf (i64.and (local.get $lf) (i64.xor (local.get $inside) (i64.const -1))))
        (local.set $cr (i64.and (local.get $cr) (i64.xor (local.get $inside) (i64.const -1))))
        (local.set $starts
          (i64.and (local.get $valid)
            (i64.or
              (i64.or (i64.shl (local.get $lf) (i64.const 1)) (local.get $was_lf))
              (i64.and (local.get $starts) (i64.or (i64.shl (local.get $cr) (i64.const 1)) (local.get $was_cr))))))
        (local.set $found (i32.add (local.get $count) (i32.wrap_i64 (i64.popcnt (local.get $starts)))))
        (if (i32.ge_u (local.get $found) (local.get $nth))
          (then
            (loop $earlier
              (if (i32.lt_u (local.tee $count (i32.add (local.get $count) (i32.const 1))) (local.get $nth))
                (then
                  (local.set $starts (i64.and (local.get $starts) (i64.sub (local.get $starts) (i64.const 1))))
                  (br $earlier))))
            (return (i32.sub (i32.const -1) (i32.add (local.get $at) (i32.wrap_i64 (i64.ctz (local.get $starts))))))))
        (local.set $count (local.get $found))

        (local.set $breaks (i64.or (local.get $breaks) (i64.and (local.get $spaces) (local.get $fresh))))
        (local.set $was_inside (i64.and (i64.shr_u (local.get $inside) (local.get $last)) (i64.const 1)))
        (local.set $was_break (i64.and (i64.shr_u (local.get $breaks) (local.get $last)) (i64.const 1)))
        (local.set $was_closing (i64.and (i64.shr_u (local.get $closing) (local.get $last)) (i64.const 1)))
        (local.set $was_lf (i64.and (i64.shr_u (local.get $lf) (local.get $last)) (i64.const 1)))
        (local.set $was_cr (i64.and (i64.shr_u (local.get $cr) (local.get $last)) (i64.const 1)))
        (local.set $at (i32.add (local.get $at) (i32.const 64)))
        (br $rounds)))
    (i32.or (i32.shl (local.get $count) (i32.const 5))
      (i32.wrap_i64
        (i64.or
          (i64.or (local.get $was_inside) (i64.shl (local.get $was_break) (i64.const 1)))
          (i64.or (i64.shl (local.get $was_closing) (i64.const 2))
            (i64.or (i64.shl (local.get $was_lf) (i64.const 3)) (i64.shl (local.get $was_cr) (i64.const 4))))))))

  ;; One bit for each of 64 bytes: whether it is the byte that fills $needle.
  (func $matches (param $a v128) (param $b v128) (param $c v128) (param $d v128) (param $needle v128) (result i64)
    (i64.or
      (i64.extend_i32_u
        (i32.or
          (i8x16.bitmask (i8x16.eq (local.get $a) (local.get $needle)))
          (i32.shl (i8x16.bitmask (i8x16.eq (local.get $b) (local.get $needle))) (i32.const 16))))
      (i64.shl
        (i64.extend_i32_u
          (i32.or
            (i8x16.bitmask (i8x16.eq (local.get $c) (local.get $needle)))
            (i32.shl (i8x16.bitmask (i8x16.eq (local.get $d) (local.get $needle))) (i32.const 16))))
        (i64.const 32))))

  ;; The sum of eight unsigned 16-bit lanes.
  (func $total (param $sums v128) (result i32)
    (local.set $sums (i32x4.extadd_pairwise_i16x8_u (local.get $sums)))
    (i32.add
      (i32.add (i32x4.extract_lane 0 (local.get $sums)) (i32x4.extract_lane 1 (local.get $sums)))
      (i32.add (i32x4.extract_lane 2 (local.get $sums)) (i32x4.extract_lane 3 (local.get $sums))))))
