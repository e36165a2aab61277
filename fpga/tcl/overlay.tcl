# Vivado: join the packaged core to the processing system, and write cleann.bit and cleann.hwh.

source [file join [file dirname [file normalize [info script]]] board.tcl]

# Takes the version of the IP that this Vivado has.
proc add_cell {name ip} {
    create_bd_cell -type ip -vlnv [get_property VLNV [get_ipdefs $ip:*]] $name
}

# One AXI master to one slave, through a SmartConnect that matches their widths and protocols.
proc bridge {name master slave} {
    set_property CONFIG.NUM_SI 1 [add_cell $name xilinx.com:ip:smartconnect]
    connect_bd_intf_net [get_bd_intf_pins $master] [get_bd_intf_pins $name/S00_AXI]
    connect_bd_intf_net [get_bd_intf_pins $name/M00_AXI] [get_bd_intf_pins $slave]
}

proc fan_out {source sinks} {
    foreach sink $sinks {
        connect_bd_net [get_bd_pins $source] [get_bd_pins $sink]
    }
}

create_project -force overlay overlay -part $part
set board_parts [get_board_parts -quiet -latest_file_version $preset]
if {[llength $board_parts] == 0} {
    error "Vivado has no board file $preset: install it from Tools > Vivado Store"
}
set_property board_part [lindex $board_parts end] [current_project]
set_property ip_repo_paths core/solution/impl/ip [current_project]
update_ip_catalog

create_bd_design cleann
set ps [add_cell ps xilinx.com:ip:zynq_ultra_ps_e]
apply_bd_automation -rule xilinx.com:bd_rule:zynq_ultra_ps_e -config {apply_board_preset "1"} $ps
# M_AXI_GP0 is the port M_AXI_HPM0_FPD, and S_AXI_GP2 is S_AXI_HP0_FPD.
# pynq always takes the clock from IOPLL, and before release 4 with divisors meant for another PLL.
set_property -dict [list \
    CONFIG.PSU__USE__M_AXI_GP0 1 \
    CONFIG.PSU__USE__M_AXI_GP1 0 \
    CONFIG.PSU__USE__M_AXI_GP2 0 \
    CONFIG.PSU__USE__S_AXI_GP2 1 \
    CONFIG.PSU__SAXIGP2__DATA_WIDTH 128 \
    CONFIG.PSU__FPGA_PL0_ENABLE 1 \
    CONFIG.PSU__OVERRIDE__BASIC_CLOCK 0 \
    CONFIG.PSU__CRL_APB__PL0_REF_CTRL__SRCSEL IOPLL \
    CONFIG.PSU__CRL_APB__PL0_REF_CTRL__FREQMHZ $clock_mhz \
] $ps

add_cell core cleann:hls:cleann_core
add_cell resets xilinx.com:ip:proc_sys_reset
bridge control_bus ps/M_AXI_HPM0_FPD core/s_axi_control
bridge data_bus core/m_axi_data ps/S_AXI_HP0_FPD
fan_out ps/pl_clk0 {
    ps/maxihpm0_fpd_aclk ps/saxihp0_fpd_aclk resets/slowest_sync_clk
    core/ap_clk control_bus/aclk data_bus/aclk
}
fan_out ps/pl_resetn0 resets/ext_reset_in
fan_out resets/peripheral_aresetn {core/ap_rst_n control_bus/aresetn data_bus/aresetn}
assign_bd_address
validate_bd_design
save_bd_design

set design [get_files cleann.bd]
generate_target all $design
add_files -norecurse [make_wrapper -files $design -top]
set_property top cleann_wrapper [current_fileset]
update_compile_order -fileset sources_1

launch_runs impl_1 -to_step write_bitstream -jobs 4
wait_on_run impl_1
if {[get_property PROGRESS [get_runs impl_1]] ne "100%"} {
    error "Implementation failed: see overlay/overlay.runs"
}
open_run impl_1
report_utilization -file utilization.txt
report_timing_summary -file timing.txt
# Vivado writes a bitstream even when timing fails, and such a core gives wrong answers.
foreach check {setup hold} {
    set slack [get_property SLACK [get_timing_paths -$check]]
    if {$slack < 0} {
        error "The $check slack is $slack ns at $clock_mhz MHz: see timing.txt, and lower CLOCK_MHZ"
    }
}

file copy -force overlay/overlay.gen/sources_1/bd/cleann/hw_handoff/cleann.hwh cleann.hwh
file copy -force overlay/overlay.runs/impl_1/cleann_wrapper.bit cleann.bit
