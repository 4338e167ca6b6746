"""The extended block Arnoldi method of Heyouni and Jbilou."""
