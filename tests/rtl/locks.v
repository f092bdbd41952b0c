// Runs the two forms of the core side by side, and prints what test_verilog.py then judges.
// The system clock is 4.8 MHz. The reference is 100 ppm above 10 kHz, and is high when the reset ends.
`timescale 1ns / 1ps
module locks;
  localparam real BIT_NS = 1e9 / 115200;
  localparam [47:0] READ_STATUS = `READ_STATUS;

  reg clk = 0, rst = 1, reference = 1, strobe = 0, rx = 1;
  reg write;  // The bus's other inputs are unknown until the first access.
  reg [6:0] address;
  reg [15:0] write_data;
  wire [1:0] clock_out, locked;
  wire [15:0] read_data;
  wire done, tx;

  with_bus bus_core (
      .clk(clk), .rst(rst), .ref_in(reference), .clock_out(clock_out[0]), .locked(locked[0]),
      .bus_strobe(strobe), .bus_write(write), .bus_address(address), .bus_write_data(write_data),
      .bus_done(done), .bus_read_data(read_data));
  with_uart uart_core (
      .clk(clk), .rst(rst), .ref_in(reference), .clock_out(clock_out[1]), .locked(locked[1]),
      .uart_rx(rx), .uart_tx(tx));

  always #104.167 clk = ~clk;
  always #49995 reference = ~reference;

  integer unknown = 0, edges = 0, sent, received;
  real edge_ns = 0;
  reg [47:0] reply;
  always @(posedge clk) if (^{clock_out, locked, done, tx} === 1'bx) unknown = unknown + 1;
  always @(posedge (&clock_out)) begin
    edges = edges + 1;
    edge_ns = $realtime;
  end

  // How long after the reference's next edge the outputs rise, and then half an output period's wait.
  task show_lag;
    begin
      @(posedge reference) #5000 $display("lag_ns %0.0f", edge_ns - ($realtime - 5000));
    end
  endtask

  initial begin
    repeat (4) @(negedge clk);
    rst = 0;
    @(posedge reference) show_lag;
    wait (locked === 2'b11);
    show_lag;
    edges = 0;
    repeat (5) @(posedge reference);
    #5000 $display("edges %0d", edges);

    @(negedge clk) {strobe, write, address, write_data} = {1'b1, 1'b0, READ_STATUS[38:32], 16'd0};
    @(negedge clk) strobe = 0;
    while (done !== 1) @(negedge clk);
    $display("status %0d", read_data);

    for (sent = 0; sent < 60; sent = sent + 1) begin
      rx = sent % 10 == 0 ? 0 : sent % 10 == 9 ? 1 : READ_STATUS[39 - sent / 10 * 8 + sent % 10];
      #(BIT_NS);
    end
  end

  initial begin
    for (received = 0; received < 48; received = received + 1) begin
      if (received % 8 == 0) begin
        wait (rst === 0 && tx === 1);
        @(negedge tx) #(BIT_NS / 2);
      end
      #(BIT_NS) reply[40 - received / 8 * 8 + received % 8] = tx;
    end
    $display("reply %0d\nunknown %0d", reply, unknown);
    $finish;
  end

  initial begin
    repeat (100) @(posedge reference);
    $finish;
  end
endmodule
