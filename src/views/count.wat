;; Counts line endings with 128-bit vector instructions.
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

  ;; The sum of eight unsigned 16-bit lanes.
  (func $total (param $sums v128) (result i32)
    (local.set $sums (i32x4.extadd_pairwise_i16x8_u (local.get $sums)))
    (i32.add
      (i32.add (i32x4.extract_lane 0 (local.get $sums)) (i32x4.extract_lane 1 (local.get $sums)))
      (i32.add (i32x4.extract_lane 2 (local.get $sums)) (i32x4.extract_lane 3 (local.get $sums))))))
